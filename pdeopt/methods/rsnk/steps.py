"""Dener's Algorithm 1: steps from FLECS, judged by a filter."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.descent.rules import ACCEPTABLE, next_radius
from pdeopt.methods.filter import Filter, improves_on
from pdeopt.methods.method import Iterate, Stalled
from pdeopt.methods.relaxation import Relaxation
from pdeopt.methods.relaxed import NOISE, RelaxedSteps
from pdeopt.methods.rsnk.flecs import Step, Subspace, flecs
from pdeopt.methods.rsnk.local import Local
from pdeopt.methods.rsnk.preconditioner import Preconditioner

_LOOSEST = 0.1
_MERIT_PENALTY = 10.0
_GOOD = 0.75
_PROBES = 10
_HALVINGS = 20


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
        residual = np.concatenate([at.metrics[0].riesz(at.gradient), at.violation])
        forcing = self._forcing(at, residual)
        is_exact = self._preconditioner.keeps_constraints
        may_stop = is_exact and not self._preconditioner.has_learnt  # If it has, the shift serves.
        space = self._flecs(
            at, residual, forcing, self._subspace, self._radius if may_stop else None
        )
        self._iterations = space.size
        while self._radius > EPSILON:
            if is_exact:
                whole = space.feasible_step(self._radius)
            else:
                whole = space.steered_step(self._radius, max(self._penalty / 16, 1.0), forcing)
            step, length = self._within_limits(at, whole), at.metrics[0].norm(whole.primal)
            self._penalty, promise = step.penalty, abs(whole.gain)
            step = self._with_merit_penalty(at, step)
            promise *= 100 if length > 0.99 * self._radius else 1  # The radius hides the rest.
            ratio, following = self._attempt(at, step, space)
            self._radius = next_radius(self._radius, min(length, self._radius), ratio)
            if following:
                return following, promise
        raise Stalled("no step within the trust region is acceptable")

    def way_down(self, at: Local) -> Local | None:
        """Look for negative curvature in the Krylov space of a random vector."""
        bounds, controls = at.point.model.bounds, at.metrics[0]
        noise = bounds.is_free * bounds.layout.noise() / np.sqrt(controls.weights)
        space = self._flecs(at, np.concatenate([noise, 0 * at.violation]), 1e-3, _PROBES)
        if (direction := space.downward_bend()) is None:
            return None
        downhill = -1 if bounds.layout.dot(at.gradient, direction) > 0 else 1
        for length in downhill * 0.25 ** np.arange(4):
            primal = length * direction
            primal *= self.relaxation.longest(at.point.x, primal, 0.9)
            gain, defect = at.outlook(primal)
            step = Step(primal, 0 * defect, defect, gain, self._penalty)
            if self._predicted(at, step) > 100 * NOISE and (
                lower := self._attempt(at, step, space)[1]
            ):
                self._radius = max(self._radius, abs(length))
                return lower
        return None

    def _entered(self, at: Local) -> Local:
        """Move the preconditioner to a new iterate, and let it improve the multipliers."""
        self._preconditioner.couplings.prepare(at.point.sensitivity)
        change = self._preconditioner.couplings.adjoint(at.gradient) / at.metrics[1].weights
        return Local(at.point, self.relaxation, at.multipliers + change)

    def _forcing(self, at: Local, residual: Array) -> float:
        """The Krylov tolerance: ever smaller for a superlinear end, but no less than tol needs."""
        size = np.hypot(at.metrics[0].norm(residual[: len(at.gradient)]), at.pair[0])
        self._first_residual = max(self._first_residual, size)
        error = max(at.residuals.optimality, at.residuals.infeasibility)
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

    def _within_limits(self, at: Local, whole: Step) -> Step:
        """The best of ever shorter steps, each bent along the bounds that it would cross."""
        if self.relaxation.is_empty:
            return whole
        best, most = whole, -np.inf
        for share in 0.5 ** np.arange(_HALVINGS):
            primal = self.relaxation.clipped(at.point.x, share * whole.primal)
            gain, defect = at.outlook(primal)
            step = replace(whole, primal=primal, dual=share * whole.dual, gain=gain, defect=defect)
            if (predicted := self._predicted(at, step)) > most:
                best, most = step, predicted
            elif most > 0:
                break
            if share == 1 and predicted >= 0.5 * self._predicted(at, whole) - self._noise(at):
                break
        return best

    def _with_merit_penalty(self, at: Local, step: Step) -> Step:
        """A step needs a large penalty to keep to the constraints, but its merit does not."""
        removed = at.metrics[1].inner(at.violation - step.defect, at.violation + step.defect)
        needed = -4 * step.gain / removed if removed > 0 else 0.0
        return replace(step, penalty=min(step.penalty, max(needed, _MERIT_PENALTY)))

    def _attempt(self, at: Local, step: Step, space: Subspace) -> tuple[float, Local | None]:
        """Try a step, and then its second-order correction."""
        with suppress(StateSolveError):
            trial = self._moved(at, step, step.primal)
            ratio = self._quality(at, step, trial)
            if ratio < _GOOD and at.metrics[1].layout.size:
                expected = at.point.constraints + at.point.sensitivity.jacobian(step.primal)
                error = trial.point.constraints - expected
                correction = self._preconditioner.correction(error, space)
                correction *= self.relaxation.longest(trial.point.x, correction, 0.5)
                if 0 < at.metrics[0].norm(correction) < at.metrics[0].norm(step.primal):
                    corrected = self._moved(at, step, step.primal + correction)
                    if (better := self._quality(at, step, corrected)) > ratio:
                        ratio, trial = better, corrected
            if ratio >= ACCEPTABLE:
                _ = trial.gradient  # A point without derivatives is rejected too.
                self._filter.add(*at.pair)
                self.relaxation.follow(at.point, trial.point)
                return ratio, self._entered(trial)
        return -np.inf, None

    def _quality(self, at: Local, step: Step, trial: Local) -> float:
        """The share of its promise that a step keeps. The filter lets a poor one pass if it can.

        The merit function takes the place of a restoration phase: it accepts every short step.
        """
        predicted, prices = self._predicted(at, step), (at.multipliers, step.penalty)
        actual = at.merit(*prices) - trial.merit(*prices)
        if max(abs(actual), abs(predicted)) < self._noise(at):
            return 1.0
        ratio = actual / predicted if predicted > 0 else -np.inf
        (before, value), (after, new_value) = at.pair, trial.pair
        if not (self._filter.accepts(after, new_value) and improves_on(at.pair, after, new_value)):
            return ratio
        metric = at.metrics[1]
        descent = step.gain + metric.inner(at.multipliers, step.defect - at.violation)
        if descent > before**2:  # The step is about the objective, and must keep feasibility.
            is_held = after <= max(before, 0.1 * at.metrics[0].norm(step.primal))
            return max(ratio, (value - new_value) / descent) if is_held else ratio
        removed = before - metric.norm(step.defect)
        return max(ratio, (before - after) / removed) if removed > 0 else ratio

    def _predicted(self, at: Local, step: Step) -> float:
        change = at.metrics[1].inner(at.violation - step.defect, at.violation + step.defect)
        return step.gain + step.penalty / 2 * change

    def _moved(self, at: Local, step: Step, primal: Array) -> Local:
        point = at.point.moved_to(at.point.x + primal)
        return Local(point, self.relaxation, at.multipliers + step.dual)

    def _noise(self, at: Local) -> float:
        return 10 * NOISE * max(abs(at.value), 1e-3)
