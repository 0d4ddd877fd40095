"""The files in which a run leaves its design for other programs."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from pdeopt.core.errors import on_root
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.export.level_set import EmptySolidError
from pdeopt.io.export.write import Body, suffixes, write_mesh
from pdeopt.io.files import RESULT_FILES


def planned_exports(folder: Path, fields: SolutionFields | None, comm: MPI.Comm) -> dict[str, Body]:
    """What each file is to hold, once the files of any earlier run are gone. Collective.

    A file that still has one of these names is the user's, and may be the very mesh of the run.
    It is kept, unless its name is one for which the folder has already asked for `overwrite`.
    """
    bodies: dict[str, Body] = {}
    for number, shape in enumerate(fields.shapes if fields else (), 1):
        bodies["part" if number == 1 else f"part_{number}"] = shape.mesh
    if fields and fields.solid is not None:
        bodies["solid"] = fields.solid
    files = {stem + suffix: body for stem, body in bodies.items() for suffix in suffixes(body)}
    unasked = [name for name in files if not RESULT_FILES.fullmatch(name)]
    taken = on_root(comm, lambda: [name for name in unasked if os.path.lexists(folder / name)])
    for name in taken:
        _warn(name, f"{folder} holds a file of that name that no run wrote, and it is kept.")
    return {name: body for name, body in files.items() if name not in taken}


def write_exports(folder: Path, files: Mapping[str, Body]) -> list[Path]:
    """Write the bodies as they now are, and give the files that were written. Collective."""
    written = []
    for name, body in files.items():
        try:
            write_mesh(folder / name, body)
        except EmptySolidError as error:
            if ".svg" not in suffixes(body):  # In the plane, solid.png shows that all is grey.
                _warn(name, str(error))
        except Exception as error:  # No export is worth the run's result.
            _warn(name, str(error) or type(error).__name__)
        else:
            written.append(folder / name)
    return written


def _warn(name: str, cause: str) -> None:
    warnings.warn(f"Could not write {name}. {cause}", RuntimeWarning, stacklevel=5)
