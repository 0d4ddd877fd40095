"""Dener's Algorithm 1: steps from FLECS, judged by a filter."""

from contextlib import suppress

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Iterate, Stalled
from pdeopt.ingredients.barrier.iteration import CLEAR_GAIN, RelaxedSteps, at_stake, escape_lengths
from pdeopt.ingredients.barrier.problem import Relaxation
from pdeopt.ingredients.filter import Filter
from pdeopt.ingredients.radius import ACCEPTABLE, GOOD, next_radius
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.rsnk.flecs import Step, Subspace, flecs
from pdeopt.methods.rsnk.local import Local
from pdeopt.methods.rsnk.merit import predicted_decrease, quality, with_merit_penalty, within_limits
from pdeopt.methods.rsnk.preconditioner import Preconditioner

_LOOSEST = 0.1
_PROBES = 10


class FlecsSteps(RelaxedSteps[Local]):
    """What one step leaves to the next. Collective.

    Args:
        relaxation: Stands for bounds and inequalities.
        preconditioner: For the KKT matrix.
        radius: The first radius.
        subspace: The most Krylov iterations for a step.
    """

    lasting = "_cleared:x _radius _penalty _filter _first_residual _multipliers:c _preconditioner"

    def __init__(
        self,
        relaxation: Relaxation,
        preconditioner: Preconditioner,
        *,
        radius: float,
        subspace: int,
    ) -> None:
        super().__init__(relaxation)
        self._preconditioner, self._radius, self._subspace = preconditioner, radius, subspace
        self._filter, self._penalty, self._iterations = Filter(), 1.0, 0
        self._first_residual, self._multipliers = 0.0, 0 * relaxation.start.constraints

    def first(self) -> Local:
        """The start."""
        start = self.relaxation.start
        if self.relaxation.has_bounds:  # It may have been moved off them.
            start = start.moved_to(start.x)
        return self._entered(Local(start, self.relaxation, self._multipliers))

    def renewed(self, at: Local) -> Local:
        """The filter's values are those of another objective now."""
        self._filter.clear()
        return self._entered(Local(at.point, self.relaxation, at.multipliers))

    def iterate(self, at: Local) -> Iterate:
        """The driver measures the residuals itself."""
        self._multipliers = at.multipliers
        details = {"radius": self._radius, "krylov": self._iterations, "rho": self._penalty}
        return Iterate(at.point, at.constraint_multipliers, details=details)

    def step(self, at: Local) -> tuple[Local, float]:
        """One Krylov solve, and as many subproblems in its subspace as it takes."""
        residual = np.concatenate([at.metrics.steps.riesz(at.gradient), at.violation])
        forcing = self._forcing(at, residual)
        # Once the preconditioner has learnt the Hessian, its shift takes the place of the radius.
        may_stop = self._preconditioner.keeps_constraints and not self._preconditioner.has_learnt
        reach = self._radius if may_stop else None
        space = self._flecs(at, residual, forcing, self._subspace, reach)
        self._iterations = space.size
        while self._radius > EPSILON:
            whole = self._subproblem(space, forcing)
            self._penalty, length = whole.penalty, at.metrics.steps.norm(whole.primal)
            promise = at_stake(abs(whole.gain), length, self._radius)
            step = with_merit_penalty(at, within_limits(at, whole))
            ratio, following = self._attempt(at, step, space)
            self._radius = next_radius(self._radius, min(length, self._radius), ratio)
            if following:
                return following, promise
        raise Stalled("no step within the trust region is acceptable")

    def way_down(self, at: Local) -> Local | None:
        """Look for negative curvature in the Krylov space of a random vector."""
        bounds, controls = at.point.model.bounds, at.metrics.steps
        noise = bounds.is_free * bounds.layout.noise() / np.sqrt(controls.weights)
        space = self._flecs(at, np.concatenate([noise, 0 * at.violation]), 1e-3, _PROBES)
        if (direction := space.downward_bend()) is None:
            return None
        for length in escape_lengths(bounds.layout.dot(at.gradient, direction)):
            primal = length * direction
            primal *= self.relaxation.longest(at.point.x, primal, 0.9)
            gain, defect = at.outlook(primal)
            step = Step(primal, 0 * defect, defect, gain, self._penalty)
            if predicted_decrease(at, step) > CLEAR_GAIN and (
                lower := self._attempt(at, step, space)[1]
            ):
                self._radius = max(self._radius, abs(length))
                return lower
        return None

    def _entered(self, at: Local) -> Local:
        """Move the preconditioner to a new iterate, and let it improve the multipliers."""
        self._preconditioner.couplings.prepare(at.point.sensitivity)
        change = (
            self._preconditioner.couplings.adjoint(at.gradient) / at.metrics.constraints.weights
        )
        return Local(at.point, self.relaxation, at.multipliers + change)

    def _forcing(self, at: Local, residual: Array) -> float:
        """The Krylov tolerance: ever smaller for a superlinear end, but no less than tol needs."""
        size = np.hypot(at.metrics.steps.norm(residual[: len(at.gradient)]), at.pair[0])
        self._first_residual = max(self._first_residual, size)
        error = at.residuals.error
        superlinear = _LOOSEST * np.sqrt(size / (self._first_residual or 1.0))
        enough = 1e-3 * self.relaxation.tol / (error or 1.0)
        # Stiff inequalities, unless preconditioned, fill the residual and hide all else.
        is_hidden = self.relaxation.has_inequalities and not self._preconditioner.has_all_rows
        loosest = _LOOSEST / (100 if is_hidden else 1)
        return float(np.clip(max(superlinear, enough), 1e-8, loosest))

    def _flecs(
        self, at: Local, residual: Array, tolerance: float, most: int, radius: float | None = None
    ) -> Subspace:
        shift = self._preconditioner.prepare(at, self._radius)
        space = flecs(
            at.kkt,
            residual,
            at.metrics,
            preconditioner=self._preconditioner,
            tolerance=tolerance,
            max_iterations=most,
            radius=radius,
            shift=shift,
        )
        at.point.model.counts.krylov_iterations += space.size
        self._preconditioner.learn(space.arnoldi)
        return space

    def _subproblem(self, space: Subspace, forcing: float) -> Step:
        if self._preconditioner.keeps_constraints:
            return space.feasible_step(self._radius)
        return space.steered_step(self._radius, max(self._penalty / 16, 1.0), forcing)

    def _attempt(self, at: Local, step: Step, space: Subspace) -> tuple[float, Local | None]:
        """Try a step, and then its second-order correction."""
        with suppress(StateSolveError):
            trial = at.moved(step.primal, step.dual)
            ratio = quality(at, step, trial, self._filter)
            corrected = self._corrected(at, step, trial, space) if ratio < GOOD else None
            if corrected and (better := quality(at, step, corrected, self._filter)) > ratio:
                ratio, trial = better, corrected
            if ratio >= ACCEPTABLE:
                _ = trial.gradient  # A point without derivatives is rejected too.
                with self.relaxation.following(at.point, trial.point):
                    entered = self._entered(trial)
                self._filter.add(*at.pair)
                return ratio, entered
        return -np.inf, None

    def _corrected(self, at: Local, step: Step, trial: Local, space: Subspace) -> Local | None:
        """The trial, with the constraints' curvature undone, if a shorter step can do that."""
        if not at.metrics.constraints.layout.size:
            return None
        expected = at.point.constraints + at.point.sensitivity.jacobian(step.primal)
        correction = self._preconditioner.correction(trial.point.constraints - expected, space)
        correction *= self.relaxation.longest(trial.point.x, correction, 0.5)
        if 0 < at.metrics.steps.norm(correction) < at.metrics.steps.norm(step.primal):
            return at.moved(step.primal + correction, step.dual)
        return None
