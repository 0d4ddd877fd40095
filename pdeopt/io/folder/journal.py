"""What a run writes as it goes: checkpoints, and the frames of the design's history."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from pdeopt.core.method import Named
from pdeopt.core.model import Model
from pdeopt.core.records import Snapshot
from pdeopt.driver.loop import Observation
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.fields.series import Series
from pdeopt.io.folder.checkpoints import Checkpoints
from pdeopt.io.folder.run_folder import RunFolder
from pdeopt.linalg.layout import Array
from pdeopt.linalg.stopwatch import timed

_FREE = 0.1  # Seconds that no one will miss.


class Journal:
    """Writes at each iteration, unless that would take too much of the time. Collective.

    Args:
        folder: Where.
        model: The problem.
        method: The method.
        fields: Gives the present solution's Functions, if it has any, from its multipliers.
    """

    def __init__(
        self,
        folder: RunFolder,
        model: Model,
        method: Named,
        fields: Callable[[Array], SolutionFields | None],
    ) -> None:
        comm = model.bounds.layout.comm
        self._folder, self._method, self._fields = folder, method, fields
        self._model, self.checkpoints = model, Checkpoints(folder.path, model, method)
        self._series = Series(folder.path, comm)
        self._saving, self._drawing = _Budget(comm, 0.03), _Budget(comm, 0.01)
        self._unsaved: Snapshot | None = None

    def move_to(self, model: Model) -> None:
        """Save the latest iteration, and go on with the problem on another mesh."""
        self.save()
        self._model, self.checkpoints = model, Checkpoints(self._folder.path, model, self._method)

    @timed("checkpoints and frames")
    def record(self, seen: Observation, *, is_urgent: bool) -> None:
        """Take in an iteration. If the process may be killed soon, only save it."""
        self._folder.claim()
        self._unsaved = seen.snapshot()
        if is_urgent or self._saving.has_room():
            with self._saving.charged():
                self.save()
        if not is_urgent and self._drawing.has_room():
            with self._drawing.charged():
                self.frame(seen.record.iteration, self._fields(seen.design.multipliers))

    def save(self) -> None:
        """Write the latest iteration, if that has not been done."""
        snapshot, self._unsaved = self._unsaved, None
        if snapshot is not None:
            with self._folder.writing("a checkpoint"):
                self.checkpoints.save(snapshot)
            self._model.keep(snapshot["design:x"], snapshot["state:u"])

    def discard(self) -> None:
        """Never write the latest iteration, as the problem is no longer the one that it solved."""
        self._unsaved = None

    def frame(self, iteration: int, fields: SolutionFields | None) -> None:
        """Add the design to the time series."""
        if fields is not None:
            with self._folder.writing("the design's history"), fields.deformed():
                limited = dict(fields.constraints.values())
                self._series.add(iteration, fields.design | fields.controls | limited)


class _Budget:
    """A share of the time. Rank 0's clock decides for all."""

    def __init__(self, comm: MPI.Comm, share: float) -> None:
        self._comm, self._share = comm, share
        self._began, self._spent = time.perf_counter(), 0.0

    def has_room(self) -> bool:
        allowed = _FREE + self._share * (time.perf_counter() - self._began)
        return bool(self._comm.bcast(self._spent <= allowed))

    @contextmanager
    def charged(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._spent += time.perf_counter() - began
