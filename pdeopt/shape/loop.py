"""The steps of a shape run, in one history on however many meshes."""

import gc
from dataclasses import replace

import numpy as np

from pdeopt.core.errors import ProblemError, StateSolveError, on_root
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
from pdeopt.shape.design import MESH, ShapeDesign
from pdeopt.shape.sqp import State


class Course:
    """Keeps a ShapeDesign on the mesh of the run's latest iterate. Its methods are collective.

    Attributes:
        body: That mesh, with its problem.
        model: The problem's.
        method: The method on that mesh.
    """

    def __init__(self, shape: ShapeDesign) -> None:
        assert shape.body is not None
        self._shape, self.body = shape, shape.body
        self.model = compiled(self.body.problem).model()
        self.method = self.body.method(self.model)

    def follow(
        self, run: Run, tol: Tolerance, steps: int, earlier: Snapshot | None, before: Totals
    ) -> tuple[Result, Design]:
        """Minimise, and leave the last accepted design in the problem."""
        log = Log(self.model, restored(before, earlier or {}, "totals."))
        x = earlier["design:x"] if earlier else self.model.bounds.project(self.model.start)
        design = Design(x, None, self.model.limits.layout.zeros())
        try:
            point = Point.solve(self.model, x, earlier["state:u"] if earlier else None)
            state = restored(State(point, design.multipliers), earlier or {}, METHOD)
            is_recorded = earlier is not None
            while True:
                local = self.method.model(state)
                design, details = self._judged(state, local, tol)
                if not is_recorded:
                    log.add(design, details)
                is_recorded = False
                self.model.keep(design.x, design.u)
                snapshot = lambda: self._snapshot(state, log.totals)
                stopped = run.observe(Observation(log.history[-1], design, snapshot))
                limit = Status.ITERATION_LIMIT if len(log.history) > steps else None
                if status := design.verdict or stopped or limit:
                    ending = Ending(status)
                    break
                if not (is_rough := log.history[-1].iteration == 0 and self._is_rough()):
                    self.method.step(state, local)
                if is_rough or self._is_worn(state):
                    state = self._remeshed(state, run, log)
        except Stalled as reason:
            ending = Ending(Status.STALLED, str(reason))
        except StateSolveError as reason:
            where = "beyond the last accepted design" if log.history else "at the start"
            ending = Ending(Status.STATE_FAILED, f"The state equation failed {where}: {reason}")
        self.model.keep(design.x, design.u)
        return log.result(design, ending, self.method.name, tol), design

    def _judged(self, state, local, tol):
        _, values = local.step(state.damping)
        residuals, point = local.residuals(values), state.point
        import os
        if os.environ.get("DBG"): print("   ", residuals)
        design = Design(
            point.x,
            point.u,
            local.multipliers(values),
            point.objective,
            residuals,
            Status.CONVERGED if residuals.meet(tol.value) else None,
            local.expansion.units.constraints,
        )
        quality = self.body.atlas.quality(point.x)
        return design, {"damping": state.damping, "quality": quality, "mesh": state.mesh}

    def _snapshot(self, state: State, totals: Totals) -> Snapshot:
        mesh = {METHOD + MESH + name: each for name, each in self.body.sized.described().items()}
        point = {"design:x": state.point.x, "state:u": state.point.u}
        return point | snapshot_of(totals, "totals.") | snapshot_of(state, METHOD) | mesh

    def _is_rough(self) -> bool:
        body = self.body
        return body.sized.is_rough(body.atlas.boundary, rounds_notches=body.rounds_notches)

    def _is_worn(self, state: State) -> bool:
        atlas = self.body.atlas
        return self.body.sized.is_worn(atlas.boundary, atlas.nodes(state.point.x))

    @timed("remeshing")
    def _remeshed(self, state: State, run: Run, log: Log) -> State:
        """The same design on a new mesh, with its multipliers and a guess of its state."""
        old, brief = self.body, self.body.brief
        self.model.keep(state.point.x, state.point.u)
        moved = old.moved()
        try:
            sized = on_root(
                brief.comm, lambda: moved.renewed(brief.roles, rounds_notches=old.rounds_notches)
            )
        except ProblemError as error:
            raise Stalled(f"the part needs a new mesh, and none could be made. {error}".rstrip("."))
        new = Body(brief, sized)
        new.take_parameters(old)
        source, target = compiled(old.problem), compiled(new.problem)
        with old.forms.system.shape.applied():
            stored = described_estimates(source, self.model, WarmStart(state.multipliers))
            carry_states(source, target)
        model = target.model()
        multipliers = fitted_estimates(brief.comm.bcast(stored), target, model).multipliers
        point = Point.solve(model, model.start)
        run.move_to(new.problem, model)
        log.move_to(model)
        self._shape.body, self.body, self.model, self.method = new, new, model, new.method(model)
        multipliers = model.limits.layout.zeros() if multipliers is None else multipliers
        return replace(state, point=point, multipliers=multipliers, mesh=state.mesh + 1)
