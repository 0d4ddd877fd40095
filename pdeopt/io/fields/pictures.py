"""Pictures of functions, drawn in a child process: without OpenGL, VTK may kill its host."""

import os
import pickle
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
from pdeopt.io.fields.drawing.jobs import Job, Style
from pdeopt.io.fields.sampling import Grid
from pdeopt.io.fields.vtk import write_fields, write_pieces

SCRATCH_PREFIX = ".drawing-"
"""Of the folder that `draw` makes beside its pictures. Only a kill leaves it there."""

_SCRIPT = Path(__file__).with_name("drawing") / "render.py"
_HOME = Path(__file__).parents[3]  # The child must find this very pdeopt, installed or not.
_SECONDS = 300  # a broken graphics driver may hang as well as crash


@dataclass(frozen=True)
class Solid:
    """A density to be drawn as a body: its STL file, or else black for 1 and white for 0."""

    density: fem.Function
    stl: Path | None = None


@dataclass(frozen=True)
class Styled:
    """A function to be drawn in a style. A deformed body leaves out the void of its `solid`."""

    function: fem.Function
    style: Style
    solid: fem.Function | None = None


type Subject = fem.Function | Solid | Styled


def draw(pictures: Mapping[Path, tuple[str, Subject]]) -> list[Path]:
    """Draw each subject under its title to a PNG file. Collective.

    Starting the renderer costs more than a picture does, so ask for all of them in one call.
    PyVista draws them, or Matplotlib where PyVista cannot. If both fail, there is a warning.

    Returns:
        The pictures that were drawn.
    """
    if not pictures:
        return []
    first, (_, subject) = next(iter(pictures.items()))
    comm = _styled(subject).function.function_space.mesh.comm

    def make_scratch() -> Path:
        for path in pictures:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
        # Beside the pictures, since the ranks of a cluster do not share a temporary folder.
        return Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=first.parent))

    scratch = on_root(comm, make_scratch)
    try:
        jobs = {
            path: Job(title, *_source(scratch / str(i), subject), scratch / f"{i}.png")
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
            jobs[source.with_suffix(".png")] = Job(title, Style(), source, draft)
        missing, reason = _render(jobs) if jobs else ([], "")
        _warn_of([jobs[path].title for path in missing], reason)
        return [path.read_bytes() for path in jobs if path not in missing]


def _warn_of(missing: Sequence[str], reason: str) -> None:
    if missing:
        message = f"Could not draw {', '.join(missing)}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _styled(subject: Subject) -> Styled:
    if isinstance(subject, Solid):
        return Styled(subject.density, Style("body" if subject.stl else "density"))
    return subject if isinstance(subject, Styled) else Styled(subject, Style())


def _source(folder: Path, subject: Subject) -> tuple[Style, Path]:
    """The style of the picture, and the file that the renderer reads."""
    styled = _styled(subject)
    if isinstance(subject, Solid) and subject.stl:
        return styled.style, subject.stl
    solid = {} if styled.solid is None else {"solid": styled.solid}
    return styled.style, write_fields(folder, {"part": styled.function} | solid)[0]


def _render(jobs: dict[Path, Job]) -> tuple[list[Path], str]:
    """Try each renderer on what is left. Give the pictures still missing, and the last error."""
    missing, reason = list(jobs), ""
    paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(_HOME)]))
    for renderer in ("pyvista", "matplotlib"):
        try:
            child = subprocess.run(
                [sys.executable, "-P", _SCRIPT, renderer],
                input=pickle.dumps({path: jobs[path] for path in missing}),
                env=os.environ | {"PYTHONPATH": paths},
                capture_output=True,
                timeout=_SECONDS,
                check=False,
            )
            last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            reason = last_line or f"exit code {child.returncode}"
        except (OSError, subprocess.TimeoutExpired) as error:
            reason = str(error)
        missing = [path for path in missing if not path.exists()]
        if not missing:
            break
    return missing, reason
