"""The steps of a shape run, in one history on however many meshes."""

import gc
from dataclasses import replace
from functools import partial

from pdeopt.core.errors import ProblemError, StateSolveError, located, on_root
from pdeopt.core.method import Stalled
from pdeopt.core.point import Point
from pdeopt.core.records import Snapshot, restored, snapshot_of
from pdeopt.core.statement import compiled
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Ending, Tolerance
from pdeopt.driver.log import Log
from pdeopt.driver.loop import Observation
from pdeopt.driver.restarts import WarmStart
from pdeopt.driver.result import Result, Status
from pdeopt.driver.state import METHOD, Totals
from pdeopt.linalg.stopwatch import timed
from pdeopt.run.check.carrying import carry_states
from pdeopt.run.handover import described_estimates, fitted_estimates
from pdeopt.run.observer import Run
from pdeopt.shape.body import Body
from pdeopt.shape.design import MESH, TASK, ShapeDesign
from pdeopt.shape.progress import Progress
from pdeopt.shape.rounds import ROUND_TOL, Rounds
from pdeopt.shape.sqp import State

_ROUNDS, _PROGRESS, _TOTALS = METHOD + "rounds.", METHOD + "progress.", "totals."
_NOTABLE = 0.05  # The price of the least width from which the user is told of it.
_HELD_BACK = " The least width, which is half of the mesh's size, holds the design back."


class Course:
    """Keeps a ShapeDesign on the mesh of the run's latest iterate. Its methods are collective.

    Attributes:
        body: That mesh, with its problem.
        model: The problem's.
        method: The method on that mesh.
    """

    def __init__(self, shape: ShapeDesign) -> None:
        assert shape.body is not None
        self._shape, self.body, self._rounds = shape, shape.body, Rounds()
        self._progress, self._remark = Progress(), ""
        self.model = compiled(self.body.problem).model()
        self.method = self.body.method(self.model)
        start = self.model.bounds.project(self.model.start)
        self._design = Design(start, None, self.model.limits.layout.zeros())

    def follow(
        self, run: Run, tol: Tolerance, steps: int, earlier: Snapshot | None, before: Totals
    ) -> tuple[Result, Design]:
        """Minimise, and leave the last accepted design in the problem.

        Args:
            run: The observer.
            tol: The bound on the residuals.
            steps: The most to take, with those of an earlier run.
            earlier: The snapshot of a run to go on with, on this mesh.
            before: Otherwise, the time that a layout has taken.
        """
        stored = earlier or {}
        log = Log(self.model, restored(before, stored, _TOTALS))
        self._rounds = restored(self._rounds, stored, _ROUNDS)
        self._progress = restored(self._progress, stored, _PROGRESS)
        try:
            x, u = stored.get("design:x", self._design.x), stored.get("state:u")
            point = Point.solve(self.model, x) if u is None else Point(self.model, x, u)
            state = restored(State(point, self._design.multipliers), stored, METHOD)
            ending = Ending(self._iterate(state, run, log, tol.value, steps))
        except Stalled as reason:
            ending = Ending(Status.STALLED, str(reason))
        except StateSolveError as reason:
            where = "beyond the last accepted design" if log.history else "at the start"
            ending = Ending(Status.STATE_FAILED, f"The state equation failed {where}: {reason}")
        self.model.keep(self._design.x, self._design.u)
        result = log.result(self._design, ending, self.method.name, tol)
        return replace(result, message=result.message + self._remark), self._design

    def _iterate(self, state: State, run: Run, log: Log, tol: float, steps: int) -> Status:
        rounds, is_recorded = self._rounds, bool(log.history)
        while True:
            model = self.method.model(state, is_final=rounds.is_final, is_last=rounds.is_last)
            goal = tol if rounds.is_final else ROUND_TOL
            self._design = design = self.method.design(state, model, goal)
            if not is_recorded:  # A resumed run's first iterate has its record.
                quality = model.chart.quality
                log.add(design, {"damping": state.damping, "quality": quality, "mesh": rounds.mesh})
            is_recorded = False
            self.model.keep(design.x, design.u)
            snapshot = partial(self._snapshot, state, log)
            stopped = run.observe(Observation(log.history[-1], design, snapshot))
            if rounds.is_final and design.residuals.meet(tol):
                self._remark = _HELD_BACK * (model.width_price() > _NOTABLE)
                return Status.CONVERGED
            if stopped or len(log.history) > steps:
                return stopped or Status.ITERATION_LIMIT

            point = state.point
            self._progress.note(point, design, self.body)
            is_idle = not self.method.step(state, model) or rounds.is_idle(log.history)
            if is_idle and rounds.is_final:
                raise Stalled(self._progress.cause(point, design, self.body))
            unit = model.expansion.units.objective(design.objective)
            del model, point  # Or the next step would hold two sets of dense matrices.
            is_worn = self.body.is_worn(state.point.x)
            if rounds.renews(design, unit, is_idle=is_idle, is_worn=is_worn):
                state = self._remeshed(state, run, log)

    def _snapshot(self, state: State, log: Log) -> Snapshot:
        mesh = {METHOD + MESH + name: each for name, each in self.body.sized.described().items()}
        fields = snapshot_of(log.totals, _TOTALS) | snapshot_of(state, METHOD)
        fields |= snapshot_of(self._rounds, _ROUNDS) | snapshot_of(self._progress, _PROGRESS)
        point = {"design:x": state.point.x, "state:u": state.point.u}
        return point | fields | mesh | {METHOD + TASK: self._shape.task}

    @timed("remeshing")
    def _remeshed(self, state: State, run: Run, log: Log) -> State:
        """The same design on a new mesh, with its multipliers and a guess of its state."""
        old, brief, is_final = self.body, self.body.brief, self._rounds.is_final
        self.model.keep(state.point.x, state.point.u)
        renew = partial(old.moved().renewed, brief.roles, has_points=old.has_points)
        try:
            sized = on_root(brief.comm, lambda: renew(is_final=is_final))
        except ProblemError as error:
            raise Stalled(f"the part needs a new mesh. {error}".rstrip(".")) from None
        gc.collect()  # Reference cycles in UFL would keep earlier meshes, and their communicators.
        new = Body(brief, sized)
        new.require_limits_of(old)
        new.take_parameters([each.value for each in old.parameters])
        source, target = compiled(old.problem), compiled(new.problem)
        with old.shape.applied():
            stored = described_estimates(source, self.model, WarmStart(state.multipliers))
            carry_states(source, target)
        model = target.model()
        estimates = fitted_estimates(brief.comm.bcast(stored), target, model).multipliers
        multipliers = model.limits.layout.zeros() if estimates is None else estimates
        with located("a new mesh, on which only the part's groups are as before", StateSolveError):
            point = Point.solve(model, model.bounds.project(model.start))

        run.move_to(new.problem, model)
        log.move_to(model)
        self._shape.body, self.body, self.model, self.method = new, new, model, new.method(model)
        self._design = Design(point.x, point.u, multipliers, point.objective)
        self._rounds.mesh += 1
        return replace(state, point=point, multipliers=multipliers)
