"""The trust-region iteration on control and state together."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Iterate, Method, Stalled
from pdeopt.core.point import Point, solving_state
from pdeopt.core.records import Memory
from pdeopt.ingredients.barrier.iteration import (
    CLEAR_GAIN,
    RelaxedSteps,
    escape_lengths,
    is_blurred,
)
from pdeopt.ingredients.barrier.problem import Relaxation
from pdeopt.ingredients.radius import ACCEPTABLE, next_radius
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.sqp.composite import CompositeStep, Proposal
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.local import Local, Multipliers
from pdeopt.methods.sqp.state_metric import Gauge
from pdeopt.methods.sqp.tangential import Tangent

_CONTRACTION = 0.5  # The most that a step may miss the linearised constraints by, for its length.
_ROUNDING = 1e-9
_PROBES = 20


@dataclass(frozen=True, kw_only=True)
class Sqp(Method):
    """Ridzal's matrix-free trust-region SQP, with the approximate Schur preconditioner.

    See docs/sqp.md.

    Attributes:
        linear_tol: The nominal tolerance of the linear solves.
        adaptive: Whether the method tightens that where it must. With False it solves the same
            four systems, each to that relative residual, for comparison.
        radius: The first radius, as a share of the control's typical size.
    """

    name: ClassVar[str] = "sqp"
    needs_state: ClassVar[bool] = False
    linear_tol: float = 1e-2
    adaptive: bool = True
    radius: float = 1.0

    def __post_init__(self) -> None:
        is_share = isinstance(self.linear_tol, Real) and 0 < self.linear_tol < 1
        self._require(is_share, "linear_tol", "between 0 and 1")
        self._require_flag("adaptive")
        self._require_positive("radius")

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """One accepted composite step at a time."""
        solves = Solves(self.linear_tol, self.adaptive)
        yield from _Steps(Relaxation(start, tol, memory), solves, self.radius).iterates(memory)


class _Steps(RelaxedSteps[Local]):
    """What one step leaves to the next. Collective."""

    lasting = "_cleared:x _radius _penalty _adjoint:u _multipliers:c"

    def __init__(self, relaxation: Relaxation, solves: Solves, radius: float) -> None:
        super().__init__(relaxation)
        self._solves, self._gauge = solves, Gauge(relaxation.start)
        self._radius, self._penalty = radius, 1.0
        self._adjoint, self._multipliers = 0 * relaxation.start.u, 0 * relaxation.start.constraints

    def first(self) -> Local:
        return self._local(self.relaxation.start, (self._adjoint, self._multipliers))

    def renewed(self, at: Local) -> Local:
        return self._local(at.point, at.multipliers)

    def iterate(self, at: Local) -> Iterate:
        self._adjoint, self._multipliers = at.multipliers
        return Iterate(
            at.point,
            at.constraint_multipliers,
            estimate=at.residuals,
            details={"radius": self._radius, "rho": self._penalty},
            determines_state=at.determines_state,
        )

    def step(self, at: Local) -> tuple[Local, float]:
        while self._radius > EPSILON:
            composite = CompositeStep(at, self._solves, self._radius, self._penalty)
            proposal = composite.proposal()
            self._penalty = proposal.penalty
            ratio, following = self._attempt(at, composite, proposal)
            self._radius = next_radius(self._radius, min(proposal.length, self._radius), ratio)
            if following:
                if proposal.is_cut:
                    self._radius = min(self._radius, max(self._radius / 2, 4 * proposal.length))
                self._penalty = max(self._penalty / 4, 1e-8)
                owed = 0.0 if self.relaxation.is_empty else following.owed
                return following, proposal.promise + owed
        raise Stalled("no step within the trust region lowers the merit function")

    def way_down(self, at: Local) -> Local | None:
        bounds = at.point.model.bounds
        noise = bounds.is_free * np.sqrt(bounds.metric.weights) * bounds.layout.noise()
        composite = CompositeStep(at, self._solves, 1.0, self._penalty)
        probe = composite.search(np.concatenate([noise, 0 * at.point.u]), 1e50, _PROBES)
        if probe.stop is not Stop.NEGATIVE_CURVATURE:
            return None
        dot, direction = bounds.layout.dot, probe.direction / at.system.steps.norm(probe.direction)
        slope, curvature = dot(at.gradient, direction), dot(at.hessian(direction), direction)
        for length in escape_lengths(slope):
            tangent = Tangent(length * direction, -length * (slope + length * curvature / 2))
            proposal = composite.completed(0 * direction, tangent)
            if proposal.predicted > CLEAR_GAIN and (
                lower := self._attempt(at, composite, proposal)[1]
            ):
                self._radius = max(self._radius, proposal.length)
                return lower
        return None

    def _local(self, point: Point, guess: Multipliers) -> Local:
        """The quadratic program at a new point. This is where the state Jacobian is factored."""
        return Local(point, self.relaxation, self._gauge, guess, self._solves)

    def _attempt(
        self, at: Local, composite: CompositeStep, proposal: Proposal
    ) -> tuple[float, Local | None]:
        """The share of its predicted decrease that a step achieves, and the iterate if it does."""
        with suppress(StateSolveError), solving_state():
            point, value, defect = _corrected_trial(at, composite, proposal)
            ratio = _quality(at, proposal, value, defect)
            if ratio >= ACCEPTABLE:
                with self.relaxation.following(at.point, point):
                    return ratio, self._local(point, at.moved_multipliers(proposal.y))
        return -np.inf, None


def _corrected_trial(
    at: Local, composite: CompositeStep, proposal: Proposal
) -> tuple[Point, float, Array]:
    """The point after a step and its second-order correction, with its value and its defect."""
    point = at.point_after(proposal.step)
    value, defect = at.evaluate(point)
    error = defect - proposal.defect
    if _ROUNDING < at.system.defects.norm(error) < proposal.length:
        point = at.point_after(proposal.step + composite.correction(proposal.step, error))
        value, defect = at.evaluate(point)
    return point, value, defect


def _quality(at: Local, proposal: Proposal, value: float, defect: Array) -> float:
    """The actual decrease of the merit function, as a share of the predicted one."""
    norm, penalty = at.system.defects.norm, proposal.penalty
    allowed = norm(proposal.defect) + _CONTRACTION * proposal.length
    if not norm(defect) <= max(allowed, norm(at.defect), _ROUNDING):
        return -np.inf
    before = at.value + penalty * norm(at.defect) ** 2
    value += at.system.defects.inner(proposal.y, defect)
    actual = before - value - penalty * norm(defect) ** 2
    if is_blurred(actual, proposal.predicted, at.value):
        return 1.0
    return actual / proposal.predicted if proposal.predicted > 0 else -np.inf
