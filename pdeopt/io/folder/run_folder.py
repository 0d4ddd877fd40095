"""The output folder of a run."""

import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdeopt.backend.locks import LockedError, lock
from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.driver.result import Result
from pdeopt.fem.solution import SolutionFields
from pdeopt.fem.survey.whole import Survey, dispensable
from pdeopt.io.fields.pictures import SCRATCH_PREFIX, Solid, draw
from pdeopt.io.fields.series import SERIES_FILES
from pdeopt.io.fields.subjects import Pictures, magnifications, pictures_of
from pdeopt.io.fields.vtk import field_files, write_fields
from pdeopt.io.files import (
    CHECKPOINT_FILES,
    COARSER,
    DESIGN,
    EXPORT_FILES,
    HISTORY,
    REPORT,
    RESULT_FILES,
    SUMMARY,
)
from pdeopt.io.folder.archive import write_archive
from pdeopt.io.folder.exports import planned_exports, write_exports
from pdeopt.io.folder.summary import parameters_of, write_check, write_summary
from pdeopt.io.report.page import write_report

_ALWAYS = HISTORY, REPORT, SUMMARY
_LOCK = ".lock"


@contextmanager
def locked(output: object, comm: MPI.Comm) -> Iterator[Path]:
    """Create a folder, and keep other runs out of it. Collective.

    Raises:
        ProblemError: If it cannot be written, or another run is using it.
    """
    if not isinstance(output, str | os.PathLike):
        raise ProblemError(f"`output` must be the path of a folder, not {output!r}.")
    path = Path(output)

    def take() -> list[str]:
        try:
            with _writable(path):
                return list(map(str, held.enter_context(lock(path / _LOCK))))
        except LockedError as holder:
            raise ProblemError(
                f"{path} is in use by another run, that of {holder}. Wait for it to end, or "
                "choose another folder. Under mpiexec, a serial problem needs one for each process."
            ) from None

    with ExitStack() as held:
        if doubtful := on_root(comm, take):
            warnings.warn(
                f"The file system of {path} has no locks, so it is unknown whether {doubtful[-1]} "
                "still uses that folder. This run takes it over.",
                RuntimeWarning,
                stacklevel=2,
            )
        yield path


@contextmanager
def _writable(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise ProblemError(
            f"The output folder {folder} cannot be written: {error.strerror}."
        ) from None


class RunFolder:
    """A folder that is `locked`, and has been found fit for a run. Its methods are collective.

    Args:
        path: The folder.
        comm: The run's ranks.
        overwrite: Whether a run that is there may be replaced.
        resume: Whether it may be taken up.
        finer: The folder of the run that this one is to give its start. This one gets no report.

    Attributes:
        is_resumed: Whether the run is to go on from a checkpoint there.

    Raises:
        ProblemError: If it cannot be written, or holds a run that may be neither resumed nor
            overwritten.
    """

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        *,
        overwrite: bool,
        resume: bool = False,
        finer: "RunFolder | None" = None,
    ) -> None:
        self.path, self._comm, self._finer, self._overwrite = path, comm, finer, overwrite
        self.is_resumed = self._is_claimed = on_root(comm, lambda: self._check(overwrite, resume))
        together(comm, self._check_writable)

    def claim(self, *, for_coarser: bool = False) -> None:
        """Remove an earlier run, now that this one or its coarser one has something to store."""
        if self._finer:  # Or a resume would meet the checkpoint of an older series there.
            self._finer.claim(for_coarser=True)
        if not self._is_claimed:
            if self._overwrite and not for_coarser:
                self._remove_coarser()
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
        handover: Mapping[str, Any] | None = None,
    ) -> None:
        """Replace any earlier results. The figures go first, as the least likely to fail.

        They name the files still to come, so that `overwrite` finds those of a run killed here.
        """
        pictures: Pictures = {}
        designs = [DESIGN] if handover else []
        always = [name for name in _ALWAYS if not (self._finer and name == REPORT)]
        planned = [*designs]
        if fields is not None:
            planned += field_files(fields.everything)
        facts = {**facts, "parameters": parameters_of(result, design, self._comm)}

        def write_figures(files: list[str]) -> None:
            titles = {name: title for name, (title, _) in pictures.items() if name in files}
            listing = {"pictures": titles, "files": sorted([*always, *files])}
            on_root(self._comm, lambda: write_summary(self.path, result, facts | listing))

        self.claim()
        with self.writing("the results"):
            on_root(self._comm, self._remove_results)
            exports = planned_exports(self.path, fields, self._comm)
            write_figures([*planned, *exports])
            if handover:
                on_root(self._comm, lambda: write_archive(self.path / DESIGN, handover))
            if fields is not None:
                record, pictures = _surveyed(fields, result)
                facts |= record
                write_figures([*planned, *exports, *pictures])
                with fields.deformed():
                    is_replicated = fields.comm.size < self._comm.size
                    write = partial(self._write_fields, fields, pictures, exports)
                    written = on_root(self._comm, write) if is_replicated else write()
                write_figures([*designs, *(path.name for path in written)])
            if REPORT in always:
                on_root(self._comm, lambda: write_report(self.path))

    def add_check(self, result: Result) -> None:
        """Add the result's check to the figures and the report that have been written."""
        with self.writing("the check"):
            on_root(self._comm, lambda: write_check(self.path, result))
            on_root(self._comm, lambda: write_report(self.path))

    def _write_fields(
        self, fields: SolutionFields, pictures: Pictures, exports: Mapping[str, Any]
    ) -> list[Path]:
        """Gives the files that were written."""
        written = write_fields(self.path, fields.everything) + write_exports(self.path, exports)
        wanted = {self.path / name: named for name, named in pictures.items()}
        solid, path = fields.solid, self.path / "solid.png"
        if path in wanted and solid is not None and solid.function_space.mesh.topology.dim == 3:
            title, _ = wanted.pop(path)
            if (stl := self.path / "solid.stl") in written:
                wanted[path] = title, Solid(solid, stl)
        return written + draw(wanted)

    def _named(self, *patterns: re.Pattern[str]) -> list[Path]:
        paths = [*self.path.glob("*"), *self.path.glob("design_history/*")]
        names = {path.relative_to(self.path).as_posix(): path for path in sorted(paths)}
        return [path for name, path in names.items() if any(p.fullmatch(name) for p in patterns)]

    def _check_writable(self) -> None:
        with _writable(self.path), tempfile.TemporaryFile(dir=self.path, buffering=0) as file:
            file.write(b"A full disk still takes an empty file.")

    def _check(self, overwrite: bool, resume: bool) -> bool:
        self._check_writable()
        earlier = self._named(RESULT_FILES, CHECKPOINT_FILES, SERIES_FILES)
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

    def _remove_coarser(self) -> None:
        """The coarser runs of an earlier series, which this run has not used."""
        path = self.path / COARSER
        if on_root(self._comm, path.is_dir):
            with locked(path, self._comm):
                RunFolder(path, self._comm, overwrite=True).claim()
            on_root(self._comm, lambda: _remove_if_empty(path))

    def _remove_run(self) -> None:
        self._remove_results()
        # Checkpoints go last: without one, `resume` would refuse what a kill leaves here.
        for path in (*self._named(SERIES_FILES), *self._named(CHECKPOINT_FILES)):
            path.unlink()
        _remove_if_empty(self.path / "design_history")

    def _remove_results(self) -> None:
        """Only those that result.json lists: a user's own picture may have a name like ours."""
        ours, summary = list(_ALWAYS), self.path / SUMMARY
        with suppress(OSError, ValueError, KeyError, TypeError):
            ours += json.loads(summary.read_bytes())["files"]
        for path in self._named(RESULT_FILES, EXPORT_FILES):
            if path != summary and (path.name in ours or path.suffix == ".tmp"):
                path.unlink()
        summary.unlink(missing_ok=True)  # Last, so that a kill leaves the list of what remains.
        for scratch in self.path.glob(f"{SCRATCH_PREFIX}*"):
            shutil.rmtree(scratch, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):  # It is absent, or holds a file of the user's.
        folder.rmdir()


def _surveyed(fields: SolutionFields, result: Result) -> tuple[dict[str, Any], Pictures]:
    """What result.json says of the meshes, supports and loads, and the pictures to draw."""
    survey, pictures = Survey({}, {}), {}
    with dispensable("record the mesh and the supports"):
        survey = Survey.of(fields)
    with dispensable("prepare the pictures"):
        pictures = pictures_of(fields, survey, result)
    return survey.facts | {"magnifications": magnifications(pictures)}, pictures
