"""Dener's Algorithm 1: steps from FLECS, judged by a filter."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Iterate, Stalled
from pdeopt.ingredients.barrier.iteration import (
    CLEAR_REDUCTION,
    BarrierIteration,
    IterationState,
    escape_lengths,
    unconstrained_reduction,
)
from pdeopt.ingredients.filter import Filter
from pdeopt.ingredients.radius import ACCEPTABLE, GOOD, next_radius
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.rsnk.design import LearntState
from pdeopt.methods.rsnk.flecs import Step, Subspace, flecs
from pdeopt.methods.rsnk.merit import (
    predicted_decrease,
    reduction_ratio,
    with_merit_penalty,
    within_limits,
)
from pdeopt.methods.rsnk.preconditioner import Preconditioner
from pdeopt.methods.rsnk.quadratic import QuadraticModel

_LOOSEST = 0.1
_PROBES = 10


@dataclass(kw_only=True)
class State(IterationState):
    """The point is Dener's y, the multipliers his λ, and the penalty his μ.

    Attributes:
        largest_residual: The largest KKT residual so far, which scales the Krylov tolerance.
        learnt: What the preconditioner knows of the Hessian. None if it is not to learn.
    """

    filter: Filter = field(default_factory=Filter)
    largest_residual: float = 0.0
    learnt: LearntState | None = None


class RsnkIteration(BarrierIteration[State, QuadraticModel]):
    """Inexact Newton steps in the reduced space. Collective.

    Args:
        state: It keeps this up to date.
        tol: The tolerance of the run.
        preconditioner: For the KKT matrix.
        subspace: The most Krylov iterations for a step.
    """

    def __init__(
        self, state: State, tol: float, preconditioner: Preconditioner, subspace: int
    ) -> None:
        super().__init__(state, tol)
        self._preconditioner, self._most_iterations, self._iterations = preconditioner, subspace, 0

    def step(self, at: QuadraticModel) -> tuple[QuadraticModel, float]:
        """One pass of the Newton loop, by the lines of Algorithm 1. See also docs/rsnk.md."""
        state, preconditioner = self.state, self._preconditioner
        # Lines 3 and 8: the KKT residual (G, C), and the Krylov tolerance η.
        residual = np.concatenate([at.metrics.steps.riesz(at.gradient), at.violation])
        eta = self._krylov_tolerance(at, residual)

        # Line 9: FLECS. Here it may also stop at the radius, as Steihaug's method does.
        may_stop = preconditioner.keeps_constraints and not preconditioner.has_learnt
        reach = state.radius if may_stop else None
        space = self._flecs(at, residual, eta, self._most_iterations, reach)
        self._iterations = space.size

        while state.radius > EPSILON:  # Line 10: the filter loop, which reuses the Krylov space.
            # The step (p, d) within the radius. Its penalty μ is steered, not that of line 7.
            whole = self._solve_in(space, eta)
            state.penalty, length = whole.penalty, at.metrics.steps.norm(whole.primal)
            expected = unconstrained_reduction(abs(whole.reduction), length, state.radius)
            step = with_merit_penalty(at, within_limits(at, whole))
            # Lines 11 to 22: the filter or the merit function accepts the step or its correction.
            ratio, following = self._evaluate(at, step, space)
            state.radius = next_radius(state.radius, min(length, state.radius), ratio)
            if following:  # Line 25.
                return following, expected
        raise Stalled("no step within the trust region is acceptable")

    def subproblem(self) -> QuadraticModel:
        """The reduced quadratic program at the state's point."""
        state = self.state
        return self._with_adjoint_multipliers(
            QuadraticModel(state.point, self.barriers, state.multipliers)
        )

    def next_problem(self) -> QuadraticModel:
        """The filter's values are those of another objective now."""
        self.state.filter.clear()
        return self.subproblem()

    def move_to(self, at: QuadraticModel) -> Iterate:
        """The point solves the state equation, so the driver measures the residuals itself."""
        state = self.state
        state.point, state.multipliers = at.point, at.multipliers
        details = {"radius": state.radius, "krylov": self._iterations, "rho": state.penalty}
        return Iterate(at.point, at.constraint_multipliers, details=details)

    def escape_saddle(self, at: QuadraticModel) -> QuadraticModel | None:
        """Look for negative curvature in the Krylov space of a random vector."""
        bounds, controls = at.point.model.bounds, at.metrics.steps
        noise = bounds.is_free * bounds.layout.noise() / np.sqrt(controls.weights)
        space = self._flecs(at, np.concatenate([noise, 0 * at.violation]), 1e-3, _PROBES)
        if (direction := space.negative_curvature()) is None:
            return None
        for length in escape_lengths(bounds.layout.dot(at.gradient, direction)):
            primal = length * direction
            primal *= self.barriers.max_step_length(at.point.x, primal, 0.9)
            reduction, defect = at.predict(primal)
            step = Step(primal, 0 * defect, defect, reduction, self.state.penalty)
            if predicted_decrease(at, step) > CLEAR_REDUCTION and (
                lower := self._evaluate(at, step, space)[1]
            ):
                self.state.radius = max(self.state.radius, abs(length))
                return lower
        return None

    def _with_adjoint_multipliers(self, at: QuadraticModel) -> QuadraticModel:
        """Move the preconditioner to a new iterate, and let it improve the multipliers."""
        self._preconditioner.couplings.prepare(at.point.sensitivity)
        change = (
            self._preconditioner.couplings.adjoint(at.gradient) / at.metrics.constraints.weights
        )
        return QuadraticModel(at.point, self.barriers, at.multipliers + change)

    def _krylov_tolerance(self, at: QuadraticModel, residual: Array) -> float:
        """The Krylov tolerance: ever smaller for a superlinear end, but no less than tol needs."""
        size = np.hypot(at.metrics.steps.norm(residual[: len(at.gradient)]), at.pair[0])
        self.state.largest_residual = max(self.state.largest_residual, size)
        error = at.residuals.error
        superlinear = _LOOSEST * np.sqrt(size / (self.state.largest_residual or 1.0))
        enough = 1e-3 * self.barriers.tol / (error or 1.0)
        # Stiff inequalities, unless preconditioned, fill the residual and hide all else.
        is_hidden = self.barriers.has_inequalities and not self._preconditioner.has_all_rows
        loosest = _LOOSEST / (100 if is_hidden else 1)
        return float(np.clip(max(superlinear, enough), 1e-8, loosest))

    def _flecs(
        self,
        at: QuadraticModel,
        residual: Array,
        tolerance: float,
        most: int,
        radius: float | None = None,
    ) -> Subspace:
        shift = self._preconditioner.prepare(at, self.state.radius)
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

    def _solve_in(self, space: Subspace, forcing: float) -> Step:
        if self._preconditioner.keeps_constraints:
            return space.feasible_step(self.state.radius)
        return space.steered_step(self.state.radius, max(self.state.penalty / 16, 1.0), forcing)

    def _evaluate(
        self, at: QuadraticModel, step: Step, space: Subspace
    ) -> tuple[float, QuadraticModel | None]:
        """Try a step, and then its second-order correction."""
        ratio_of = partial(reduction_ratio, at, step, filter_=self.state.filter)
        with suppress(StateSolveError):
            trial = at.moved(step.primal, step.dual)
            ratio = ratio_of(trial)
            corrected = self._corrected(at, step, trial, space) if ratio < GOOD else None
            if corrected and (better := ratio_of(corrected)) > ratio:
                ratio, trial = better, corrected
            if ratio >= ACCEPTABLE:
                _ = trial.gradient  # A point without derivatives is rejected too.
                with self.barriers.following(at.point, trial.point):
                    following = self._with_adjoint_multipliers(trial)
                self.state.filter.add(*at.pair)
                return ratio, following
        return -np.inf, None

    def _corrected(
        self, at: QuadraticModel, step: Step, trial: QuadraticModel, space: Subspace
    ) -> QuadraticModel | None:
        """The trial, with the constraints' curvature undone, if a shorter step can do that."""
        if not at.metrics.constraints.layout.size:
            return None
        expected = at.point.constraints + at.point.sensitivity.jacobian(step.primal)
        correction = self._preconditioner.correction(trial.point.constraints - expected, space)
        correction *= self.barriers.max_step_length(trial.point.x, correction, 0.5)
        if 0 < at.metrics.steps.norm(correction) < at.metrics.steps.norm(step.primal):
            return at.moved(step.primal + correction, step.dual)
        return None
