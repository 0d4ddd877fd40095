"""The step of Ridzal's matrix-free trust-region SQP, on control and state together."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.point import Point, solving_state
from pdeopt.core.records import StateVector
from pdeopt.ingredients.barrier.iteration import (
    CLEAR_REDUCTION,
    BarrierIteration,
    IterationState,
    escape_lengths,
    is_within_rounding,
)
from pdeopt.ingredients.radius import ACCEPTABLE, next_radius
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.sqp.composite import CompositeStep, TrialStep
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.quadratic import Multipliers, QuadraticModel
from pdeopt.methods.sqp.state_metric import StateMetric
from pdeopt.methods.sqp.tangential import Tangent

_CONTRACTION = 0.5  # The most that a step may miss the linearised constraints by, for its length.
_ROUNDING = 1e-9
_PROBES = 20


@dataclass(kw_only=True)
class State(IterationState):
    """The state equation has multipliers too: the adjoint. The penalty is Ridzal's ρ."""

    adjoint: StateVector


class SqpIteration(BarrierIteration[State, QuadraticModel]):
    """Composite steps s = n + t, judged by the merit function f + ⟨λ, C⟩ + ρ ‖C‖². Collective."""

    def __init__(self, state: State, tol: float, solves: Solves) -> None:
        super().__init__(state, tol)
        self._solves, self._state_metric = solves, StateMetric(state.point)

    def step(self, at: QuadraticModel) -> tuple[QuadraticModel, float]:
        """The five parts of the slide "Sketch of the matrix-free TR-SQP algorithm"."""
        state = self.state
        while state.radius > EPSILON:
            composite = CompositeStep(at, self._solves, state.radius, state.penalty)
            # 1. The quasi-normal step n, by an inexact dogleg.
            normal = composite.quasi_normal()
            # 2. The tangential subproblem for t̃, by inexact projected Steihaug-Toint CG.
            search = composite.tangential(at.gradient + at.hessian(normal), state.radius)
            # 3 and 4. Restore linearised feasibility, which gives t, and update the multipliers.
            trial = composite.restored(normal, search.last)
            # Safeguards for inexact solves: fall back on the first CG iterate, then solve better.
            if trial.cancels:
                trial = composite.restored(normal, search.cauchy)
            if (trial.cancels or not trial.is_sound) and self._solves.tighten():
                continue

            # 5. Evaluate progress.
            state.penalty = trial.penalty
            ratio, following = self._evaluate(at, composite, trial)
            state.radius = next_radius(state.radius, min(trial.length, state.radius), ratio)
            if following:
                if trial.is_cut:  # By the barriers, so the ratio says little of the radius.
                    state.radius = min(state.radius, max(state.radius / 2, 4 * trial.length))
                state.penalty = max(state.penalty / 4, 1e-8)  # A large ρ would hold steps short.
                pending = 0.0 if self.barriers.is_empty else following.change_to_feasibility
                return following, trial.unconstrained + pending
        raise Stalled("no step within the trust region lowers the merit function")

    def subproblem(self) -> QuadraticModel:
        """The quadratic program at the state's point."""
        return self._model_at(self.state.point, (self.state.adjoint, self.state.multipliers))

    def move_to(self, at: QuadraticModel) -> Iterate:
        """The point does not solve the state equation, so its residuals go with it."""
        state = self.state
        state.point, (state.adjoint, state.multipliers) = at.point, at.multipliers
        return Iterate(
            at.point,
            at.constraint_multipliers,
            estimate=at.residuals,
            details={"radius": state.radius, "rho": state.penalty},
            determines_state=at.determines_state,
        )

    def escape_saddle(self, at: QuadraticModel) -> QuadraticModel | None:
        """Look for negative curvature by projected CG from a random vector."""
        bounds = at.point.model.bounds
        noise = bounds.is_free * np.sqrt(bounds.metric.weights) * bounds.layout.noise()
        composite = CompositeStep(at, self._solves, 1.0, self.state.penalty)
        probe = composite.tangential(np.concatenate([noise, 0 * at.point.u]), 1e50, _PROBES)
        if probe.stop is not Stop.NEGATIVE_CURVATURE:
            return None
        dot, direction = bounds.layout.dot, probe.direction / at.system.steps.norm(probe.direction)
        slope, curvature = dot(at.gradient, direction), dot(at.hessian(direction), direction)
        for length in escape_lengths(slope):
            tangent = Tangent(length * direction, -length * (slope + length * curvature / 2))
            trial = composite.restored(0 * direction, tangent)
            if trial.predicted > CLEAR_REDUCTION and (
                lower := self._evaluate(at, composite, trial)[1]
            ):
                self.state.radius = max(self.state.radius, trial.length)
                return lower
        return None

    def _model_at(self, point: Point, guess: Multipliers) -> QuadraticModel:
        """The quadratic program at a new point. This is where the state Jacobian is factored."""
        return QuadraticModel(point, self.barriers, self._state_metric, guess, self._solves)

    def _evaluate(
        self, at: QuadraticModel, composite: CompositeStep, trial: TrialStep
    ) -> tuple[float, QuadraticModel | None]:
        """The share of its predicted decrease that a step achieves, and the iterate if it does."""
        with suppress(StateSolveError), solving_state():
            point, value, defect = _corrected_trial(at, composite, trial)
            ratio = _reduction_ratio(at, trial, value, defect)
            if ratio >= ACCEPTABLE:
                with self.barriers.following(at.point, point):
                    return ratio, self._model_at(point, at.moved_multipliers(trial.y))
        return -np.inf, None


def _corrected_trial(
    at: QuadraticModel, composite: CompositeStep, trial: TrialStep
) -> tuple[Point, float, Array]:
    """The point after a step and its second-order correction, with its value and its defect."""
    point = at.point_after(trial.step)
    value, defect = at.evaluate(point)
    error = defect - trial.defect
    if _ROUNDING < at.system.defects.norm(error) < trial.length:
        point = at.point_after(trial.step + composite.correction(trial.step, error))
        value, defect = at.evaluate(point)
    return point, value, defect


def _reduction_ratio(at: QuadraticModel, trial: TrialStep, value: float, defect: Array) -> float:
    """The actual decrease of the merit function, as a share of the predicted one."""
    norm, penalty = at.system.defects.norm, trial.penalty
    allowed = norm(trial.defect) + _CONTRACTION * trial.length
    if not norm(defect) <= max(allowed, norm(at.defect), _ROUNDING):
        return -np.inf
    before = at.value + penalty * norm(at.defect) ** 2
    value += at.system.defects.inner(trial.y, defect)
    actual = before - value - penalty * norm(defect) ** 2
    if is_within_rounding(actual, trial.predicted, at.value):
        return 1.0
    return actual / trial.predicted if trial.predicted > 0 else -np.inf
