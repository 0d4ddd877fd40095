"""Pictures of functions, drawn in a child process: without OpenGL, VTK may kill its host."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dolfinx import fem

from pdeopt.core.errors import on_root
from pdeopt.io.fields.sampling import Grid
from pdeopt.io.fields.vtk import write_fields, write_pieces

SCRATCH_PREFIX = ".drawing-"
"""Of the folder that `draw` makes beside its pictures. Only a kill leaves it there."""

# Run by its path, so that the child imports neither pdeopt nor MPI.
_SCRIPT = Path(__file__).with_name("render.py")
_SECONDS = 300  # a broken graphics driver may hang as well as crash


@dataclass(frozen=True)
class Solid:
    """A density to be drawn as a body: its STL file, or else black for 1 and white for 0."""

    density: fem.Function
    stl: Path | None = None


def draw(pictures: Mapping[Path, tuple[str, fem.Function | Solid]]) -> list[Path]:
    """Draw each function or solid under its title to a PNG file. Collective.

    Starting the renderer costs more than a picture does, so ask for all of them in one call.
    PyVista draws them, or Matplotlib where PyVista cannot. If both fail, there is a warning.

    Returns:
        The pictures that were drawn.
    """
    if not pictures:
        return []
    first, (_, subject) = next(iter(pictures.items()))
    comm = (subject.density if isinstance(subject, Solid) else subject).function_space.mesh.comm

    def make_scratch() -> Path:
        for path in pictures:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
        # Beside the pictures, since the ranks of a cluster do not share a temporary folder.
        return Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=first.parent))

    scratch = on_root(comm, make_scratch)
    try:
        jobs = {
            path: (title, *_source(scratch / str(i), subject), scratch / f"{i}.png")
            for i, (path, (title, subject)) in enumerate(pictures.items())
        }
        missing, reason = on_root(comm, lambda: _render(jobs))
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    _warn_of([path.name for path in missing], reason)
    return [path for path in pictures if path not in missing]


def draw_grids(subjects: Mapping[str, Sequence[Grid]]) -> list[bytes]:
    """Draw fields that this process holds whole, each under its title, and give the PNGs.

    A field comes as the grids of all ranks, in which it is named "part".
    """
    with tempfile.TemporaryDirectory(prefix="pdeopt-") as scratch:
        jobs = {}
        for i, (title, pieces) in enumerate(subjects.items()):
            write_pieces(source := Path(scratch, f"{i}.pvtu"), pieces)
            draft = Path(scratch, f"draft_{i}.png")
            jobs[source.with_suffix(".png")] = (title, "field", source, draft)
        missing, reason = _render(jobs) if jobs else ([], "")
        _warn_of([jobs[path][0] for path in missing], reason)
        return [path.read_bytes() for path in jobs if path not in missing]


def _warn_of(missing: Sequence[str], reason: str) -> None:
    if missing:
        message = f"Could not draw {', '.join(missing)}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _source(folder: Path, subject: fem.Function | Solid) -> tuple[str, Path]:
    """The style of the picture, and the file that the renderer reads."""
    if not isinstance(subject, Solid):
        return "field", write_fields(folder, {"part": subject})[0]
    if subject.stl is None:
        return "density", write_fields(folder, {"part": subject.density})[0]
    return "body", subject.stl


def _render(jobs: dict[Path, tuple[str, str, Path, Path]]) -> tuple[list[Path], str]:
    """Try each renderer on what is left. Give the pictures still missing, and the last error."""
    missing, reason = list(jobs), ""
    for renderer in ("pyvista", "matplotlib"):
        try:
            child = subprocess.run(
                [sys.executable, "-P", _SCRIPT, renderer],
                input=json.dumps([(path, *jobs[path]) for path in missing], default=os.fspath),
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS,
                check=False,
            )
            reason = child.stderr.strip().rpartition("\n")[2] or f"exit code {child.returncode}"
        except (OSError, subprocess.TimeoutExpired) as error:
            reason = str(error)
        missing = [path for path in missing if not path.exists()]
        if not missing:
            break
    return missing, reason
