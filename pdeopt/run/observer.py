"""All that surrounds the driver in one run: the table, the callback, the folder and faults."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.backend.ranks import failing_together
from pdeopt.core.abilities.stages import set_stage
from pdeopt.core.activity import activity
from pdeopt.core.checks.finer import Check
from pdeopt.core.errors import ProblemError, together
from pdeopt.core.method import Named
from pdeopt.core.model import Model
from pdeopt.core.own.problem import OwnProblem
from pdeopt.core.records import Snapshot
from pdeopt.core.statement import Statement, compiled
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Tolerance
from pdeopt.driver.loop import Observation
from pdeopt.driver.restarts import WarmStart
from pdeopt.driver.result import Result, Status, with_plotter
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.files import COARSER
from pdeopt.io.folder.designs import read_design
from pdeopt.io.folder.journal import Journal
from pdeopt.io.folder.run_folder import RunFolder, locked
from pdeopt.io.folder.solutions import described_solution
from pdeopt.io.report.plotter import Plotter
from pdeopt.linalg.layout import Array
from pdeopt.run.handover import Handover, handed_over, take_over
from pdeopt.run.inputs import Inputs
from pdeopt.run.last_stage import remember_stage
from pdeopt.run.settings import Settings
from pdeopt.run.table import Table


class Run:
    """Observes the driver, and writes what it finds. Its methods are collective.

    Args:
        problem: As the user gives it.
        model: Its Model.
        settings: The options.
        is_signalled: Whether a signal to stop has come.
        finer: The run that this one is to give its start. This one then draws nothing.
    """

    def __init__(
        self,
        problem: Statement[Any] | Model,
        model: Model,
        settings: Settings,
        is_signalled: Callable[[], bool],
        finer: "Run | None" = None,
    ) -> None:
        self._at_end, self._settings, self._finer = ExitStack(), settings, finer
        self._is_signalled, self._callback = is_signalled, settings.callback
        self._output: tuple[RunFolder, Journal] | None = None
        self.move_to(problem, model)
        self._table = Table() if settings.verbose and self._layout.comm.rank == 0 else None

    def move_to(self, problem: Statement[Any] | Model, model: Model) -> None:
        """Observe this problem from now on, such as the same one on a new mesh."""
        if self._output:
            self._output[1].move_to(model)
        self._given, self._problem = problem, compiled(problem)
        self._model, self._layout = model, model.bounds.layout
        self._sizes = {"controls": self._layout.size, "constraints": model.limits.layout.size}
        self._last: Design | None = None

    @property
    def folder(self) -> RunFolder | None:
        """Its own, once it is open."""
        return self._output[0] if self._output else None

    @property
    def coarser_folder(self) -> Path | None:
        """The `output` of the run on the next coarser mesh."""
        return self.folder.path / COARSER if self.folder else None

    def open(self, method: Named) -> Snapshot | None:
        """Take the folder if there is to be one, and give any snapshot to go on from."""
        settings, comm, finer = self._settings, self._layout.comm, self._finer
        if settings.output is None:
            return None
        path = self._at_end.enter_context(locked(settings.output, comm))
        # A coarser run that failed at its start has left results, but nothing to go on from.
        overwrite = settings.overwrite or (settings.resume and finer is not None)
        folder = RunFolder(
            path,
            comm,
            overwrite=overwrite,
            resume=settings.resume,
            finer=finer.folder if finer else None,
        )
        journal = Journal(folder, self._model, method, self._fields)
        self._output = folder, journal
        try:
            return journal.checkpoints.load() if folder.is_resumed else None
        except ProblemError:  # Comparing the problems has moved the control.
            self._model.keep(self._model.start, None)
            raise

    def start_from(self, folder: object) -> WarmStart:
        """Take the design of another run wherever this one's is free, and give the rest of it."""
        if isinstance(self._problem, OwnProblem):
            raise ProblemError("`start_from` needs a problem in UFL. Give your Model a `start`.")
        stored = read_design(folder, self._layout.comm)
        return take_over(stored, self._problem, self._model, f"The run in {folder}")

    def announce(self, method: str, tol: Tolerance) -> None:
        """Print the table's title."""
        if self._table:
            sizes = ", ".join(f"{size:,} {name}" for name, size in self._sizes.items())
            level = " on a coarser mesh" if self._finer else ""
            self._table.title(f"{method}{level}: {sizes}, {tol}")

    def note(self, text: str) -> None:
        """Print a line."""
        if self._table:
            self._table.note(text)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Let no exception cost the last accepted design."""
        with failing_together(self._layout.comm, self._rescue):
            yield

    def observe(self, seen: Observation) -> Status | None:
        """Take in an iteration, and say why to stop if there is a reason."""
        record, callback, self._last = seen.record, self._callback, seen.design
        if self._table:
            self._table.row(record)
        if self._output:
            self._output[1].record(seen, is_urgent=self._layout.any(self._is_signalled()))
        if callback and self._is_stopped_by(lambda: bool(callback(record))):
            return Status.STOPPED
        if self._output and self._layout.any(self._is_signalled()):
            self._output[1].save()  # Now: a launcher may not wait for the results.
            return Status.INTERRUPTED
        return None

    def finish(
        self, result: Result, design: Design, more: Handover | None = None
    ) -> tuple[Result, Handover | None]:
        """Report the result. Gives it with its pictures, and what a run on another mesh needs.

        Args:
            result: The Result.
            design: Its design.
            more: What else design.npz is to hold.
        """
        self._last = design
        u, multipliers, model = design.u, design.multipliers, self._model
        if self._table:
            self._table.verdict(result, is_coarse=self._finer is not None)
        facts: dict[str, Any] = {"tol": result.tol, "ranks": self._layout.comm.size}
        if self._output:
            self._output[1].save()
            facts["sizes"] = self._sizes | self._problem.sizes()
            if u is not None and design.constraint_units is not None:
                names = self._problem.constraint_names()
                facts["constraints"] = activity(
                    model, result.x, u, multipliers, design.constraint_units, names
                )
            model.keep(result.x, u)

        fields, handover = self._fields(multipliers) if result.history else None, None
        if (self._output or self._finer) and result.history and self._problem.design():
            handover = {**handed_over(self._problem, model, design), **(more or {})}
        if self._output:
            folder, journal = self._output
            stored = described_solution(self._problem, model, design) if result.history else {}
            folder.write(
                result, facts, fields, self._problem.design(), stored | dict(handover or {})
            )
            journal.frame(result.iterations, fields)
            if not self._finer:
                self.note(f"The results are in {folder.path}.")
        return with_plotter(result, Plotter(fields, result.tol)), handover

    def checked(self, result: Result, make: Callable[[], Check | None]) -> Result:
        """Add a check to a finished run, whose results are safe even if it exhausts the memory."""
        if not result.history or self._layout.any(self._is_signalled()) or not (check := make()):
            return result
        message = result.message if check.holds else f"{result.message} {check.message}"
        result = replace(result, check=check, message=message)
        if self._table:
            self._table.check(check)
        if self.folder:
            self.folder.add_check(result)
        return result

    def not_begun(self, coarser: Result, tol: float) -> Result:
        """The Result if a signal has ended the coarser run. This one writes no file."""
        model = self._model
        result = Result(
            status=coarser.status,
            message="A signal ended the run on a coarser mesh. It is saved: go on with resume=True "
            "(--resume).",
            method=coarser.method,
            objective=np.nan,
            optimality=np.nan,
            infeasibility=np.nan,
            tol=tol,
            iterations=0,
            seconds=coarser.seconds,
            counts=asdict(model.counts),
            x=model.start,
            multipliers=model.per_constraint(model.limits.layout.zeros()),
            history=[],
            coarser=coarser,
        )
        if not self._finer:
            self.note(result.message)
        return with_plotter(result, Plotter(None, tol))

    def close(self) -> None:
        """Free the folder, and give the problem any change that its callback made."""
        self._output = None  # The journal refers back to this run, and so would keep its model.
        if self._last and self._last.stage is not None:
            remember_stage(self._problem, self._last.stage)
        self._at_end.close()

    def _is_stopped_by(self, callback: Callable[[], bool]) -> bool:
        """Call it. If it changes the problem, the run ends, on the data that it began with."""
        comm = self._layout.comm
        inputs = Inputs(self._given, comm)
        try:
            stops = self._layout.any(together(comm, callback))
        except Exception:
            self._set_aside(inputs)
            raise
        except BaseException:  # The other ranks may not be here.
            self._at_end.callback(inputs.undo())
            raise
        if (change := self._set_aside(inputs)) and not (stops and inputs.can_undo):
            raise ProblemError(
                f"The callback changed {change}, but a run solves one fixed problem. It has "
                "ended at the last accepted design. Use `continuation` to vary a Constant in "
                "stages, or change the problem between calls of `minimize`."
            )
        return stops

    def _set_aside(self, inputs: Inputs) -> str | None:
        """Take back a change until the run is over, so that what it writes is consistent."""
        if change := inputs.change():
            self._at_end.callback(inputs.undo())
            if self._output and not inputs.can_undo:
                self._output[1].discard()
        return change

    def _fields(self, multipliers: Array) -> SolutionFields | None:
        if self._finer:
            return None
        return self._problem.fields(self._model.per_constraint(multipliers))

    def _rescue(self) -> None:
        """The exception that is on its way says more than any that this could raise."""
        with suppress(Exception):
            if self._output:
                self._output[1].save()
        with suppress(Exception):
            last = self._last or Design(self._model.start, None, np.zeros(0))
            set_stage(self._model, last.stage)
            self._model.keep(last.x, last.u)
