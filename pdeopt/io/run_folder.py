"""The output folder of a run."""

import csv
import json
import math
import os
import platform
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.fields import write_fields
from pdeopt.io.pictures import Solid, draw
from pdeopt.io.stl import write_stl
from pdeopt.methods.result import Result

FORMAT_VERSION = 1

# Every name that a run may write. Nothing else in the folder is ever touched.
_OURS = re.compile(
    r"result\.json|history\.csv|fields(_\d+)?\.(pvtu|\d+\.vtu)|(design(_\d+)?|constraint_\d+)\.png"
    r"|solid\.(stl|png)"
)


class RunFolder:
    """A folder that has been found fit for a run's output. Its methods are collective.

    Raises:
        ProblemError: If it cannot be written, or holds a run and `overwrite` is not set.
    """

    def __init__(self, path: str | os.PathLike[str], comm: MPI.Comm, *, overwrite: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"`output` must be the path of a folder, not {path!r}.")
        self.path, self._comm = Path(path), comm
        on_root(comm, lambda: self._check(overwrite))

    def write(
        self, result: Result, facts: Mapping[str, Any], fields: SolutionFields | None
    ) -> None:
        """Replace any earlier run. The figures go first, as the least likely to fail."""
        on_root(self._comm, lambda: self._write_figures(result, facts))
        if fields is None:
            return
        with ExitStack() as deformed:
            for shape in fields.shapes:
                deformed.enter_context(shape.applied())
            if fields.comm.size < self._comm.size:  # Every rank has the whole mesh.
                on_root(self._comm, lambda: self._write_fields(fields))
            else:
                self._write_fields(fields)

    def _write_fields(self, fields: SolutionFields) -> None:
        write_fields(self.path, fields.everything)
        designs = ["design.png", *(f"design_{n}.png" for n in range(1, len(fields.controls)))]
        pictures: dict[str, tuple[str, fem.Function | Solid]] = {}
        pictures |= dict(zip(designs, fields.controls.items(), strict=False))
        pictures |= {f"constraint_{n}.png": named for n, named in fields.constraints.items()}
        if fields.solid is not None and (solid := self._write_solid(fields.solid)):
            pictures["solid.png"] = ("solid", solid)
        draw({self.path / name: named for name, named in pictures.items()})

    def _write_solid(self, density: fem.Function) -> Solid | None:
        """Write the STL of a 3D design, and give what there is to draw."""
        if density.function_space.mesh.topology.dim < 3:
            return Solid(density)
        path = self.path / "solid.stl"
        try:
            write_stl(path, density)
        except ProblemError as error:  # a design with no solid must not cost the run its result
            warnings.warn(f"Could not write {path.name}. {error}", RuntimeWarning, stacklevel=4)
            return None
        return Solid(density, path)

    def _earlier_files(self) -> list[Path]:
        return sorted(path for path in self.path.iterdir() if _OURS.fullmatch(path.name))

    def _check(self, overwrite: bool) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            earlier = self._earlier_files()
        except OSError as error:
            raise ProblemError(
                f"The output folder {self.path} cannot be written: {error.strerror}."
            ) from None
        if earlier and not overwrite:
            raise ProblemError(
                f"{self.path} already holds {earlier[-1].name}. Choose another folder, or "
                "replace the run with overwrite=True (--overwrite)."
            )

    def _write_figures(self, result: Result, facts: Mapping[str, Any]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        for path in self._earlier_files():
            path.unlink()
        summary = {
            "format_version": FORMAT_VERSION,
            "converged": result.converged,
            "status": result.status.value,
            **{name: getattr(result, name) for name in ("message", "method", "iterations")},
            **{
                name: value if math.isfinite(value := getattr(result, name)) else None
                for name in ("objective", "optimality", "infeasibility", "seconds")
            },
            "counts": dict(result.counts),
            **facts,
            "versions": _versions(),
        }
        text = json.dumps(summary, indent=2, allow_nan=False)
        (self.path / "result.json").write_text(text + "\n", encoding="utf-8")
        _write_history(self.path / "history.csv", map(asdict, result.history))


def _write_history(path: Path, records: Iterable[dict[str, Any]]) -> None:
    rows = [{**record, **record.pop("details")} for record in records]
    leading = ["iteration", "objective", "optimality", "infeasibility", "seconds"]
    columns = dict.fromkeys(
        [*leading, *(name for row in rows for name in row if name != "details")]
    )
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def _versions() -> dict[str, str]:
    return {
        **{name: metadata.version(name) for name in ("pdeopt", "numpy", "scipy")},
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "python": platform.python_version(),
    }
