"""The outer iteration: when a subproblem is solved, and the next multipliers and penalty."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.method import Stalled
from pdeopt.ingredients.descent.trust_region import FEW
from pdeopt.methods.auglag.merit import AugmentedLagrangian

_KAPPA = 5.0  # A subproblem ends when its projected gradient is this many times the violation.
_CONTRACTION = 0.25  # The penalty grows unless a subproblem cuts the violation to this share.
_GROWTH = 10.0
_HOPELESS_PENALTY, _LARGEST_PENALTY = 1e12, 1e20
_MOST_FAILURES = 5


@dataclass
class OuterIteration:
    """Decides when a subproblem is solved well enough, and poses the next.

    Attributes:
        max_violation: No step may go beyond it.
        omega: The projected gradient at which the present subproblem is solved at the latest.
        violation: That at the end of the last one.
        failures: How many have stalled since the violation last fell well.
        has_failed: Whether the present one has.
    """

    max_violation: float
    omega: float = 0.1
    violation: float = np.inf
    failures: int = 0
    has_failed: bool = False

    def is_solved(self, at: AugmentedLagrangian) -> bool:
        """Whether it is the multipliers, more than the control, that are now in error."""
        return self.has_failed or at.stationarity <= min(self.omega, _KAPPA * at.violation)

    def is_too_infeasible(self, at: AugmentedLagrangian) -> bool:
        """Whether the objective falls faster outside the limits than the penalty rises."""
        limits = at.point.model.limits
        return limits.metric.norm(limits.violation(at.point.constraints)) > self.max_violation

    def forgives_failure(self, at: AugmentedLagrangian) -> bool:
        """Count a subproblem that has stalled. New multipliers may yet let the next one move."""
        self.failures, self.has_failed = self.failures + (not self.is_solved(at)), True
        return self.failures <= _MOST_FAILURES

    def next_subproblem(
        self, at: AugmentedLagrangian, tol: float, *, damping: bool
    ) -> AugmentedLagrangian:
        """Update the multipliers, and the penalty if the violation falls too slowly."""
        is_slow = at.violation > max(_CONTRACTION * self.violation, 1e-6 * tol)
        if at.violation < _CONTRACTION * self.violation < np.inf:
            self.failures = 0
        self.violation, self.omega, self.has_failed = at.violation, self.omega / 2, False
        update = at.penalty * at.excess - at.estimates
        share = _damping(at) if damping else 1.0
        at = replace(at, estimates=at.estimates + share * update)
        return with_larger_penalty(at) if is_slow else at


@dataclass
class PolishingState:
    """How many more steps it may ask for."""

    spare_steps: int = 20


class Polishing:
    """Goes on past the tolerance while that is cheap: users judge violations in their own units."""

    def __init__(self, state: PolishingState, tol: float) -> None:
        self._state, self._tol = state, tol
        self._work_limit: float | None = None  # In Krylov iterations of this process.

    def wants_more(self, at: AugmentedLagrangian) -> bool:
        """Whether to take another step from an iterate, even if it meets the tolerance."""
        residuals, tol = at.residuals, self._tol
        # The driver's units may have grown since the start, so it may be content with 100 tol.
        is_close = 1e-6 * tol < residuals.infeasibility <= 100 * tol
        if not is_close or at.penalty > _HOPELESS_PENALTY:
            return False
        work = at.point.model.counts.krylov_iterations
        if residuals.infeasibility <= tol and residuals.optimality <= 100 * tol:
            self._state.spare_steps -= 1
            spare_work = 1000 if at.layout.size <= FEW else work / 10
            self._work_limit = self._work_limit or work + spare_work
        return self._state.spare_steps >= 0 and work <= (self._work_limit or np.inf)

    def give_up_on(self, stalled: AugmentedLagrangian) -> None:
        """Ask for no more steps from a nearly feasible point at which a subproblem has stalled."""
        if stalled.residuals.infeasibility <= 100 * self._tol:
            self._state.spare_steps = -1


def with_larger_penalty(at: AugmentedLagrangian) -> AugmentedLagrangian:
    """The same point and multipliers, with ten times the penalty."""
    if at.penalty > _LARGEST_PENALTY:
        raise Stalled("no penalty brings the constraints closer to their limits")
    return replace(at, penalty=_GROWTH * at.penalty)


def _damping(at: AugmentedLagrangian) -> float:
    """The share of the first-order update that leaves the Lagrangian's gradient shortest."""
    model, (least, greatest) = at.point.model, at.step_bounds
    weights = ((least < 0) & (greatest > 0)) / model.bounds.metric.weights
    before = at.point.lagrangian(model.limits.metric @ at.estimates).derivative
    change = at.derivative - before
    squared = at.layout.dot(weights * change, change)
    share = -at.layout.dot(weights * change, before) / squared if squared else 1.0
    return float(np.clip(share, 0.0, 1.0))
