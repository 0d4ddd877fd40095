"""What a run folder holds, read and checked for the report."""

import csv
import io
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdeopt.core.errors import ProblemError
from pdeopt.io.files import CHECKPOINT_FILES, HISTORY, PICTURE_FILES, SUMMARY, SUMMARY_VERSION
from pdeopt.io.report.convergence import History

_PNG_START, _PNG_END = b"\x89PNG\r\n\x1a\n", b"IEND\xaeB`\x82"

type _Check = Callable[[Any], bool]


@dataclass(frozen=True)
class Picture:
    """A PNG file of the folder. Its kind is "design", "solid", "constraint" or "multiplier"."""

    kind: str
    title: str
    png: bytes


@dataclass(frozen=True)
class Run:
    """A folder's contents. `summary` is result.json without its nulls, each entry of its type."""

    name: str
    summary: Mapping[str, Any]
    history: History
    pictures: list[Picture]


def read_run(folder: Path) -> Run:
    """Read a run folder, or raise a ProblemError that says what is wrong with it."""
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
    history = _read(folder / HISTORY, lambda text: _history(text, summary.get("iterations")))
    pictures = [
        Picture(match[1], title, _read(folder / name, _png))
        for name, title in summary.get("pictures", {}).items()
        if name in names and (match := PICTURE_FILES.fullmatch(name))
    ]
    return Run(folder.resolve().name, summary, history, pictures)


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


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _number(value: Any) -> bool:
    return value is None or type(value) is float or (type(value) is int and abs(value) < 2**63)


def _each(check: _Check) -> _Check:
    return lambda table: isinstance(table, dict) and all(map(check, table.values()))


def _constraint(row: Any) -> bool:
    figures = ("size", "active", "least", "greatest", "lower", "upper", "multiplier")
    return (
        isinstance(row, dict)
        and _text(row.get("name"))
        and all(_number(row.get(name)) for name in figures)
    )


_ENTRIES: dict[str, _Check] = {
    **dict.fromkeys(("status", "message", "method"), _text),
    **dict.fromkeys(("objective", "optimality", "infeasibility", "tol"), _number),
    **dict.fromkeys(("iterations", "seconds", "ranks"), _number),
    **dict.fromkeys(("counts", "sizes", "timings"), _each(_number)),
    **dict.fromkeys(("versions", "pictures"), _each(_text)),
    "parameters": lambda values: isinstance(values, list) and all(map(_number, values)),
    "constraints": lambda rows: isinstance(rows, list) and all(map(_constraint, rows)),
}


def _summary(content: bytes) -> dict[str, Any]:
    found = json.loads(content, parse_constant=lambda _: None)
    if not isinstance(found, dict) or type(version := found.get("format_version")) is not int:
        raise ValueError("it has no format_version, so pdeopt did not write it")
    if version > SUMMARY_VERSION:
        raise ProblemError(
            f"has format {version}, and this pdeopt reads formats up to {SUMMARY_VERSION}. "
            "Upgrade pdeopt."
        )
    summary = {name: found[name] for name in _ENTRIES if found.get(name) is not None}
    if "status" not in summary:
        raise ValueError("it has no status")
    for name, value in summary.items():
        if not _ENTRIES[name](value):
            raise ValueError(f"its entry '{name}' has the wrong type")
    return summary


def _history(content: bytes, iterations: float | None) -> History:
    reader = csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    for name in History._fields:
        if name not in (reader.fieldnames or ()):
            raise ValueError(f"it has no column '{name}'")
    try:
        history = History.of([float(row[name]) for name in History._fields] for row in reader)
    except (TypeError, ValueError):
        raise ValueError(f"line {reader.line_num} lacks a number") from None
    if iterations and (rows := len(history.iteration)) != iterations + 1:
        raise ValueError(f"it has {rows} rows, and result.json calls for {iterations + 1}")
    return history


def _png(content: bytes) -> bytes:
    if not (content.startswith(_PNG_START) and content.endswith(_PNG_END)):
        raise ValueError("it is not a whole PNG file. Remove it to get a report without it")
    return content
