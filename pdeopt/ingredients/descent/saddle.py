"""Tell a saddle point from a minimum, and leave it."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.records import ControlVector
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.ingredients.descent.subproblem import SubproblemSolver, unblocked
from pdeopt.linalg.cg import Ball
from pdeopt.linalg.krylov import Stop

_PROBES = 20  # Hessian products for one look.
_LENGTHS = (1.0, 0.25, 0.06, 0.015)
_SAME_PLACE = 1e-2


@dataclass
class SaddleState:
    """Where the last search for negative curvature found none."""

    cleared: ControlVector | None = None


class SaddleGuard:
    """Looks for negative curvature where a run may be about to end. Collective.

    The gradient's Krylov space misses it when a symmetry of the start hides it, so this one starts
    from noise. It can prove a saddle point, but not a minimum.
    """

    def __init__(self, solver: SubproblemSolver, tol: float, state: SaddleState) -> None:
        self._solver, self._tol, self._state = solver, tol, state

    def escape_saddle[M: Merit](self, at: M) -> M | None:
        """A clearly lower point, if `at` is nearly stationary and one is found."""
        point, metric = at.point, at.point.model.bounds.metric
        cleared = self._state.cleared
        if cleared is not None and metric.norm(point.x - cleared) < _SAME_PLACE:
            return None
        is_nearly_optimal = at.residuals.meet(100 * self._tol)
        # A stationary point that is infeasible may be a saddle too, once the penalty has grown.
        if not (is_nearly_optimal or at.residuals.stationarity <= self._tol):
            return None
        lower = self._follow_negative_curvature(at)
        self._state.cleared = point.x if is_nearly_optimal and lower is None else None
        return lower

    def _follow_negative_curvature[M: Merit](self, at: M) -> M | None:
        model, metric = at.newton_model(), at.point.model.bounds.metric
        reduced, normal = at.lagrangian.derivative, model.active_normal(at.layout.zeros())
        probe = self._solver.conjugate_gradients(
            model.origin.hessian,
            np.sqrt(metric.weights) * at.layout.noise(),
            unblocked(replace(model.origin, differentiate=lambda: reduced), at.step_bounds),
            Ball(metric, 1e50),
            tolerance=1e-6,
            max_iterations=_PROBES,
            normal=normal,
        )
        if probe.stop is not Stop.NEGATIVE_CURVATURE:
            return None
        direction = probe.direction / metric.norm(probe.direction)
        reach = at.layout.max(np.abs(direction))
        step_bounds = at.step_bounds[0].clip(-reach), at.step_bounds[1].clip(None, reach)
        for length in _LENGTHS:
            steps = (model.project(sign * length * direction, step_bounds) for sign in (1, -1))
            best = min(map(model.predict, steps), key=lambda prediction: prediction.change)
            trial = at.after(best.step) if best.change < -at.noise else None
            if trial and at.change_to(trial) < 0.1 * best.change and trial.is_differentiable:
                return trial
        return None
