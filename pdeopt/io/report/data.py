"""What a run folder holds, read and checked for the report."""

import csv
import io
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdeopt.core.errors import ProblemError
from pdeopt.io.files import (
    CHECKPOINT_FILES,
    HISTORY,
    LAYOUT,
    LAYOUT_TIMING,
    PICTURE_FILES,
    REPORT,
    SUMMARY,
    SUMMARY_VERSION,
)
from pdeopt.io.report.convergence import History, Meshing
from pdeopt.io.report.entries import ENTRIES
from pdeopt.io.report.surface import Surface

_PNG_START, _PNG_END = b"\x89PNG\r\n\x1a\n", b"IEND\xaeB`\x82"


@dataclass(frozen=True)
class Picture:
    """A PNG file of the folder. Its kind is the last word of its name, such as "design"."""

    kind: str
    title: str
    png: bytes


@dataclass(frozen=True)
class Run:
    """A folder's contents. `summary` is result.json without its nulls, each entry of its type.

    Attributes:
        surface: That of a design in 3D.
        layout: The pictures of the solid in the run that the part was fitted from, if that has a
            report.
    """

    name: str
    summary: Mapping[str, Any]
    history: History
    meshing: Meshing
    pictures: list[Picture]
    surface: Surface | None
    layout: list[Picture] | None


def read_run(folder: Path) -> Run:
    """Read a run folder, or raise a ProblemError that says what is wrong with it."""
    summary, history, meshing = read_figures(folder)
    pictures = read_pictures(folder, summary.get("pictures", {}))
    surface = _surface(folder, summary)
    # A folder of that name may be left from a run that this one has replaced.
    layout = _layout(folder) if LAYOUT_TIMING in summary.get("timings", {}) else None
    return Run(folder.resolve().name, summary, history, meshing, pictures, surface, layout)


def read_figures(folder: Path) -> tuple[dict[str, Any], History, Meshing]:
    """The same for result.json and history.csv alone."""
    if not folder.is_dir():
        cause = "is not a folder" if folder.exists() else "does not exist"
        raise ProblemError(f"{folder} {cause}. Give the output folder of a run.")
    names = {file.name for file in folder.iterdir()}
    if SUMMARY not in names and any(map(CHECKPOINT_FILES.fullmatch, names)):
        raise ProblemError(
            f"The run in {folder} has not ended: it has a checkpoint, and no result.json. If it "
            "was killed, go on with resume=True (--resume), which writes the report."
        )
    summary = _read(folder / SUMMARY, _summary)
    history, meshing = _read(
        folder / HISTORY, lambda text: _history(text, summary.get("iterations"))
    )
    return summary, history, meshing


def read_pictures(folder: Path, titles: Mapping[str, str]) -> list[Picture]:
    """Those of some pictures, given with their titles by name, that the folder still has."""
    return [
        Picture(match[1].removeprefix("report_"), title, _read(folder / name, _png))
        for name, title in titles.items()
        if (match := PICTURE_FILES.fullmatch(name)) and (folder / name).exists()
    ]


def _surface(folder: Path, summary: Mapping[str, Any]) -> Surface | None:
    """A plane design has an STL too, but nothing to turn. Release 0.1.0 wrote one only in 3D."""
    is_solid = any(mesh.get("dimension") == 3 for mesh in summary.get("meshes", [{"dimension": 3}]))
    for name in ("part.stl", "solid.stl") if is_solid else ():
        if name in summary.get("files", ()) and (folder / name).exists():
            return _read(folder / name, Surface.of_stl)
    return None


def _layout(folder: Path) -> list[Picture] | None:
    if not (folder / LAYOUT / REPORT).is_file():
        return None
    solid = folder / LAYOUT / "solid.png"
    return [Picture("solid", "the layout's solid", _read(solid, _png))] if solid.exists() else []


def _read[T](path: Path, parse: Callable[[bytes], T]) -> T:
    try:
        return parse(path.read_bytes())
    except FileNotFoundError:
        raise ProblemError(
            f"{path.parent} holds no {path.name}. Give the output folder of a run that has ended."
        ) from None
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}.") from None
    except ProblemError as error:
        raise ProblemError(f"{path} {error}") from None
    except (ValueError, csv.Error, RecursionError) as error:
        raise ProblemError(f"{path} is damaged: {error}.") from None


def _summary(content: bytes) -> dict[str, Any]:
    found = json.loads(content, parse_constant=lambda _: None)
    if not isinstance(found, dict) or type(version := found.get("format_version")) is not int:
        raise ValueError("it has no format_version, so pdeopt did not write it")
    if version > SUMMARY_VERSION:
        raise ProblemError(
            f"has format {version}, and this pdeopt reads formats up to {SUMMARY_VERSION}. "
            "Upgrade pdeopt."
        )
    summary = {name: found[name] for name in ENTRIES if found.get(name) is not None}
    if "status" not in summary:
        raise ValueError("it has no status")
    for name, value in summary.items():
        if not ENTRIES[name](value):
            raise ValueError(f"its entry '{name}' has the wrong type")
    return summary


def _history(content: bytes, iterations: float | None) -> tuple[History, Meshing]:
    reader = csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    for name in History._fields:
        if name not in (reader.fieldnames or ()):
            raise ValueError(f"it has no column '{name}'")
    table, meshing = [], []
    try:
        for row in reader:
            table.append([float(row[name]) for name in History._fields])
            meshing.append({name: float(row[name]) for name in Meshing._fields if row.get(name)})
    except (TypeError, ValueError):
        raise ValueError(f"line {reader.line_num} lacks a number") from None
    if iterations and (rows := len(table)) != iterations + 1:
        raise ValueError(f"it has {rows} rows, and result.json calls for {iterations + 1}")
    return History.of(table), Meshing.of(meshing)


def _png(content: bytes) -> bytes:
    if not (content.startswith(_PNG_START) and content.endswith(_PNG_END)):
        raise ValueError("it is not a whole PNG file. Remove it to get a report without it")
    return content
