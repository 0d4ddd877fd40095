"""The output folder of a run."""

import csv
import json
import math
import os
import platform
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.checkpoints import CHECKPOINT_FILES
from pdeopt.io.designs import write_design
from pdeopt.io.fields import write_fields
from pdeopt.io.pictures import Solid, draw
from pdeopt.io.report import write_report
from pdeopt.io.series import SERIES_FILES
from pdeopt.io.stl import write_stl
from pdeopt.io.whole_file import replace_text
from pdeopt.methods.result import Result

FORMAT_VERSION = 1

# Every name that the end of a run may write.
_RESULTS = re.compile(
    r"(result\.json|history\.csv|report\.html|design\.npz)(\.tmp)?|solid\.(stl|png)"
    r"|fields(_\d+)?\.(pvtu|\d+\.vtu)|(design(_\d+)?|constraint_\d+)\.png"
)
_ALWAYS = "result.json", "history.csv", "report.html", "design.npz"


class RunFolder:
    """A folder that has been found fit for a run's output. Its methods are collective.

    Attributes:
        is_resumed: Whether the run is to go on from a checkpoint there.

    Raises:
        ProblemError: If it cannot be written, or holds a run that may be neither resumed nor
            overwritten.
    """

    def __init__(
        self, path: str | os.PathLike[str], comm: MPI.Comm, *, overwrite: bool, resume: bool = False
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"`output` must be the path of a folder, not {path!r}.")
        self.path, self._comm = Path(path), comm
        self.is_resumed = self._is_claimed = on_root(comm, lambda: self._check(overwrite, resume))
        together(comm, self._check_writable)

    def claim(self) -> None:
        """Remove an earlier run, now that this one has something to put in its place."""
        if not self._is_claimed:
            on_root(self._comm, self._remove_run)
        self._is_claimed = True

    @contextmanager
    def writing(self, what: str) -> Iterator[None]:
        """Say what a failure to write means for the run."""
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write {what} in {self.path}: {error.strerror or error}. The control "
                "holds the last accepted design, and resume=True goes on from the last checkpoint.",
            ) from error

    def write(
        self,
        result: Result,
        facts: Mapping[str, Any],
        fields: SolutionFields | None,
        design: Sequence[Any],
    ) -> None:
        """Replace any earlier results. The figures go first, as the least likely to fail."""
        self.claim()
        with self.writing("the results"):
            on_root(self._comm, self._remove_results)
            before = on_root(self._comm, self._stamps)
            on_root(self._comm, lambda: self._write_figures(result, facts))
            if design and result.history:
                write_design(self.path, design, self._comm)
            titles: dict[str, str] = {}
            if fields is not None:
                with fields.deformed():
                    is_replicated = fields.comm.size < self._comm.size
                    write = partial(self._write_fields, fields)
                    titles = on_root(self._comm, write) if is_replicated else write()
            self._comm.Barrier()

            def finish() -> None:
                files = [name for name, _ in self._stamps() - before]
                self._write_figures(result, {**facts, "pictures": titles, "files": sorted(files)})
                write_report(self.path)

            on_root(self._comm, finish)

    def _write_fields(self, fields: SolutionFields) -> dict[str, str]:
        """Gives the title of each picture."""
        write_fields(self.path, fields.everything)
        designs = ["design.png", *(f"design_{n}.png" for n in range(1, len(fields.controls)))]
        pictures: dict[str, tuple[str, fem.Function | Solid]] = {}
        pictures |= dict(zip(designs, fields.controls.items(), strict=False))
        pictures |= {f"constraint_{n}.png": named for n, named in fields.constraints.items()}
        if fields.solid is not None and (solid := self._write_solid(fields.solid)):
            pictures["solid.png"] = ("solid", solid)
        draw({self.path / name: named for name, named in pictures.items()})
        return {name: title for name, (title, _) in pictures.items()}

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

    def _named(self, *patterns: re.Pattern[str]) -> list[Path]:
        paths = [*self.path.glob("*"), *self.path.glob("design_history/*")]
        names = {path.relative_to(self.path).as_posix(): path for path in sorted(paths)}
        return [path for name, path in names.items() if any(p.fullmatch(name) for p in patterns)]

    def _stamps(self) -> set[tuple[str, int]]:
        return {(path.name, path.stat().st_mtime_ns) for path in self._named(_RESULTS)}

    def _check_writable(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as file:
                file.write(b"A full disk still takes an empty file.")
        except OSError as error:
            raise ProblemError(
                f"The output folder {self.path} cannot be written: {error.strerror}."
            ) from None

    def _check(self, overwrite: bool, resume: bool) -> bool:
        self._check_writable()
        earlier = self._named(_RESULTS, CHECKPOINT_FILES, SERIES_FILES)
        earlier = [path for path in earlier if path.suffix != ".tmp"]
        has_checkpoint = any(CHECKPOINT_FILES.fullmatch(path.name) for path in earlier)
        if earlier and not (overwrite or (resume and has_checkpoint)):
            way_on = "go on with resume=True (--resume), " if has_checkpoint else ""
            raise ProblemError(
                f"{self.path} already holds {earlier[-1].name}"
                f"{'' if has_checkpoint else ', and no checkpoint'}. Choose another folder, "
                f"{way_on}or replace the run with overwrite=True (--overwrite)."
            )
        return resume and has_checkpoint

    def _remove_run(self) -> None:
        for path in self._named(CHECKPOINT_FILES, SERIES_FILES):
            path.unlink()
        self._remove_results()

    def _remove_results(self) -> None:
        """Only those that result.json lists: a user's own picture may have a name like ours."""
        ours = list(_ALWAYS)
        with suppress(OSError, ValueError, KeyError, TypeError):
            ours += json.loads((self.path / "result.json").read_bytes())["files"]
        for path in self._named(_RESULTS):
            if path.name in ours:
                path.unlink()

    def _write_figures(self, result: Result, facts: Mapping[str, Any]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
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
            "timings": dict(result.timings),
            **facts,
            "versions": _versions(),
        }
        text = json.dumps(summary, indent=2, allow_nan=False)
        replace_text(self.path / "result.json", text + "\n")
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
