"""The outer iteration: subproblems, multiplier updates and the penalty."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar

import numpy as np

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.ingredients.descent.options import TrustRegionMethod
from pdeopt.ingredients.descent.saddle import SaddleGuard
from pdeopt.ingredients.descent.trust_region import FEW
from pdeopt.methods.auglag.broyden import refusal_of_size
from pdeopt.methods.auglag.hessians import HESSIANS
from pdeopt.methods.auglag.merit import Augmented

_KAPPA = 5.0  # A subproblem ends when its projected gradient is this many times the violation.
_FENCE = 1.0  # The violation that no step may exceed, unless the start is farther out.
_CONTRACTION = 0.25  # The penalty grows unless a subproblem cuts the violation to this share.
_GROWTH = 10.0
_HOPELESS_PENALTY, _LARGEST_PENALTY = 1e12, 1e20
_MOST_FAILURES = 5
_LEAST_RADIUS = 0.01


@dataclass(frozen=True, kw_only=True)
class AugLag(TrustRegionMethod):
    """The method of Arreckx, Lambe, Martins and Orban.

    See "A matrix-free augmented Lagrangian algorithm with application to large-scale structural
    design optimization", and docs/auglag.md for the departures from it.

    Attributes:
        hessian: The model of the Hessian: "exact", "lbfgs", "lsr1", "split" or "broyden".
        memory: How many secant pairs a quasi-Newton model keeps.
        penalty: The first penalty, for the scaled problem.
        damping: Whether to shorten a multiplier update that overshoots.
    """

    name: ClassVar[str] = "auglag"
    max_iterations: ClassVar[int] = 10_000
    hessian: str = "exact"
    memory: int = 10
    penalty: float = 10.0
    damping: bool = True
    nonmonotone: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of("hessian", *HESSIANS)
        self._require_positive("memory", Integral)
        self._require_positive("penalty")
        self._require_flag("damping")

    def refusal(self, model: Model) -> str | None:
        """Adjoint Broyden needs room for a dense Jacobian."""
        return refusal_of_size(model) if self.hessian == "broyden" else None

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """Every accepted step of every subproblem."""
        estimates = memory.recall("estimates:c", np.zeros_like(start.constraints))
        at = Augmented(start, estimates, memory.recall("penalty", self.penalty))
        solver = self._solver(start.model)
        region = memory.keeps("region", self._trust_region(solver))
        guard = memory.keeps("guard", SaddleGuard(solver, tol))
        hessian = memory.keeps(self.hessian, HESSIANS[self.hessian](at, self.memory))
        schedule = memory.keeps("schedule", _Schedule(at, tol, self.damping))
        finish = memory.keeps("finish", _Finish(start.model, tol))
        while True:
            lower = guard.way_down(at)
            details = {"penalty": at.penalty, "radius": region.radius}
            memory.note({"estimates:c": at.estimates, "penalty": at.penalty})
            may_be_final = lower is None and not finish.wants_more(at)
            yield Iterate(at.point, at.lagrangian.multipliers, may_be_final, details=details)

            if lower is None and schedule.is_solved(at):
                at = schedule.next_subproblem(at)
                region.restart(_LEAST_RADIUS)
            try:
                after = lower or region.step(at, hessian.model(at))
            except Stalled:
                if not schedule.forgives_failure(at):
                    raise
                finish.give_up_on(at)
                region.restart(_LEAST_RADIUS)
                continue
            if schedule.has_strayed(after):
                at = _stiffened(at)
                region.restart(_LEAST_RADIUS)
            else:
                hessian.update(at, after)
                at = after


class _Schedule:
    """Decides when a subproblem is solved well enough, and poses the next."""

    lasting = "_accuracy _violation _fence _failures _has_failed"

    def __init__(self, start: Augmented, tol: float, damping: bool) -> None:
        self._tol, self._damping = tol, damping
        self._accuracy, self._violation = 0.1, np.inf
        self._fence = max(_FENCE, 2 * start.violation)
        self._failures, self._has_failed = 0, False

    def is_solved(self, at: Augmented) -> bool:
        """Whether it is the multipliers, more than the control, that are now in error."""
        return self._has_failed or at.stationarity <= min(self._accuracy, _KAPPA * at.violation)

    def has_strayed(self, at: Augmented) -> bool:
        """Whether the objective falls faster outside the limits than the penalty rises."""
        limits = at.point.model.limits
        return limits.metric.norm(limits.violation(at.point.constraints)) > self._fence

    def forgives_failure(self, at: Augmented) -> bool:
        """Note that a subproblem has stalled. New multipliers may yet let the next one move."""
        self._failures, self._has_failed = self._failures + (not self.is_solved(at)), True
        return self._failures <= _MOST_FAILURES

    def next_subproblem(self, at: Augmented) -> Augmented:
        """Update the multipliers, and the penalty if the violation falls too slowly."""
        is_slow = at.violation > max(_CONTRACTION * self._violation, 1e-6 * self._tol)
        if at.violation < _CONTRACTION * self._violation < np.inf:
            self._failures = 0
        self._violation, self._accuracy = at.violation, self._accuracy / 2
        self._has_failed = False
        update = at.penalty * at.excess - at.estimates
        share = _damping(at) if self._damping else 1.0
        at = replace(at, estimates=at.estimates + share * update)
        return _stiffened(at) if is_slow else at


class _Finish:
    """Goes on past the tolerance while that is cheap: users judge violations in their own units."""

    lasting = "_spare_steps"

    def __init__(self, model: Model, tol: float) -> None:
        self._counts, self._tol, self._spare_steps = model.counts, tol, 20
        self._work_limit: float | None = None

    def wants_more(self, at: Augmented) -> bool:
        residuals = at.residuals
        # The driver's units may have grown since the start, so it may be content with 100 tol.
        is_close = 1e-6 * self._tol < residuals.infeasibility <= 100 * self._tol
        if not is_close or at.penalty > _HOPELESS_PENALTY:
            return False
        work = self._counts.krylov_iterations
        if residuals.infeasibility <= self._tol and residuals.optimality <= 100 * self._tol:
            self._spare_steps -= 1
            spare_work = 1000 if at.layout.size <= FEW else work / 10
            self._work_limit = self._work_limit or work + spare_work
        return self._spare_steps >= 0 and work <= (self._work_limit or np.inf)

    def give_up_on(self, stalled: Augmented) -> None:
        if stalled.residuals.infeasibility <= 100 * self._tol:
            self._spare_steps = -1


def _stiffened(at: Augmented) -> Augmented:
    if at.penalty > _LARGEST_PENALTY:
        raise Stalled("no penalty brings the constraints closer to their limits")
    return replace(at, penalty=_GROWTH * at.penalty)


def _damping(at: Augmented) -> float:
    """The share of the first-order update that leaves the Lagrangian's gradient shortest."""
    model, (least, greatest) = at.point.model, at.room
    weights = ((least < 0) & (greatest > 0)) / model.bounds.metric.weights
    before = at.point.lagrangian(model.limits.metric @ at.estimates).derivative
    change = at.derivative - before
    squared = at.layout.dot(weights * change, change)
    share = -at.layout.dot(weights * change, before) / squared if squared else 1.0
    return float(np.clip(share, 0.0, 1.0))
