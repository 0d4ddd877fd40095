"""The trust-region iteration on control and state together."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.optimality import proves_infeasibility
from pdeopt.core.point import Point, solving_state
from pdeopt.core.scaled import units_at
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.descent.rules import ACCEPTABLE, next_radius
from pdeopt.methods.method import Infeasible, Iterate, Method, Stalled
from pdeopt.methods.sqp.composite import NOISE, CompositeStep, Proposal
from pdeopt.methods.sqp.gauge import Gauge
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.local import Local, Multipliers
from pdeopt.methods.sqp.relaxation import Relaxation
from pdeopt.methods.sqp.tangential import Tangent

_CONTRACTION = 0.5  # The most that a step may miss the linearised constraints by, for its length.
_ROUNDING = 1e-9
_PATIENCE = 20
_PROBES = 20
_SAME_PLACE = 1e-2


@dataclass(frozen=True, kw_only=True)
class Sqp(Method):
    """Ridzal's matrix-free trust-region SQP, with the approximate Schur preconditioner.

    See docs/sqp.md.

    Attributes:
        linear_tol: The nominal tolerance of the linear solves.
        adaptive: Whether the method tightens that where it must. False is for comparison.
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
        self._require(isinstance(self.adaptive, bool), "adaptive", "True or False")
        self._require_positive("radius")

    def iterates(self, start: Point, tol: float) -> Generator[Iterate]:
        """One accepted composite step at a time."""
        with solving_state():
            relaxation = Relaxation(start, tol)
            run = _Run(relaxation, Solves(self.linear_tol, self.adaptive), self.radius)
            at = run.local(relaxation.start, (0 * start.u, 0 * start.constraints))
            promise, best, idle = np.inf, np.inf, 0
            while True:
                lower = run.way_down(at) if at.residuals.meet(100 * tol) else None
                yield Iterate(
                    at.point,
                    at.constraint_multipliers,
                    lower is None,
                    at.residuals,
                    run.details,
                    at.determines_state,
                )
                if lower:
                    at, promise = lower, np.inf
                    continue
                error = max(at.residuals.optimality, at.residuals.infeasibility)
                if not relaxation.is_empty and relaxation.tighten(at.point, promise + at.owed):
                    at = run.local(at.point, at.multipliers)
                try:
                    if error < 0.9 * best or promise > NOISE * max(abs(at.value), 1e-3):
                        best, idle = min(best, error), 0
                    elif (idle := idle + 1) > _PATIENCE:
                        raise Stalled(f"{_PATIENCE} steps have gained nothing above rounding error")
                    if relaxation.penalty > 1e12:
                        raise Stalled("the penalty on the inequalities grows without end")
                    at, promise = run.step(at)
                except Stalled:
                    _check_feasibility(at, tol)
                    raise


class _Run:
    """What one step leaves to the next. Collective."""

    def __init__(self, relaxation: Relaxation, solves: Solves, radius: float) -> None:
        self._relaxation, self._solves, self._gauge = relaxation, solves, Gauge(relaxation.start)
        self._radius, self._penalty = radius, 1.0
        self._cleared: Array | None = None

    @property
    def details(self) -> dict[str, float]:
        """For the iteration table."""
        details = {"radius": self._radius, "rho": self._penalty}
        if not self._relaxation.is_empty:
            details["mu"] = self._relaxation.mu
        if self._relaxation.has_inequalities:
            details["penalty"] = self._relaxation.penalty
        return details

    def local(self, point: Point, guess: Multipliers) -> Local:
        """The quadratic program at a new point. This is where the state Jacobian is factored."""
        return Local(point, self._relaxation, self._gauge, guess, self._solves)

    def step(self, at: Local) -> tuple[Local, float]:
        """The next iterate, and the decrease that its step promised."""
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
                return following, proposal.promise
        raise Stalled("no step within the trust region lowers the merit function")

    def way_down(self, at: Local) -> Local | None:
        """A lower point along negative curvature, which a symmetry may hide from the gradient."""
        bounds = at.point.model.bounds
        near = _SAME_PLACE * max(bounds.metric.norm(at.point.x), 1.0)
        if self._cleared is not None and bounds.metric.norm(at.point.x - self._cleared) < near:
            return None
        self._cleared = at.point.x
        noise = bounds.is_free * np.sqrt(bounds.metric.weights) * bounds.layout.noise()
        composite = CompositeStep(at, self._solves, 1.0, self._penalty)
        probe = composite.search(np.concatenate([noise, 0 * at.point.u]), 1e50, _PROBES)
        if probe.stop is not Stop.NEGATIVE_CURVATURE:
            return None
        dot, direction = bounds.layout.dot, probe.direction / at.system.steps.norm(probe.direction)
        slope, curvature = dot(at.gradient, direction), dot(at.hessian(direction), direction)
        for length in (-1 if slope > 0 else 1) * 0.25 ** np.arange(4):
            tangent = Tangent(length * direction, -length * (slope + length * curvature / 2))
            proposal = composite.completed(0 * direction, tangent)
            if proposal.predicted > 100 * NOISE and (
                lower := self._attempt(at, composite, proposal)[1]
            ):
                self._cleared, self._radius = None, max(self._radius, proposal.length)
                return lower
        return None

    def _attempt(
        self, at: Local, composite: CompositeStep, proposal: Proposal
    ) -> tuple[float, Local | None]:
        """The share of its predicted decrease that a step achieves, and the iterate if it does."""
        norm, noise = at.system.defects.norm, 10 * NOISE * max(abs(at.value), 1e-3)
        step, before = proposal.step, at.value + proposal.penalty * norm(at.defect) ** 2
        with suppress(StateSolveError), solving_state():
            value, defect = at.evaluate(point := at.point_after(step))
            error = defect - proposal.defect
            if _ROUNDING < norm(error) < proposal.length:
                step = step + composite.correction(step, error)
                value, defect = at.evaluate(point := at.point_after(step))
            allowed = norm(proposal.defect) + _CONTRACTION * proposal.length
            if not norm(defect) <= max(allowed, norm(at.defect), _ROUNDING):
                return -np.inf, None
            value += at.system.defects.inner(proposal.y, defect)
            actual = before - value - proposal.penalty * norm(defect) ** 2
            if max(abs(actual), abs(proposal.predicted)) < noise:
                ratio = 1.0
            else:
                ratio = actual / proposal.predicted if proposal.predicted > 0 else -np.inf
            if ratio >= ACCEPTABLE:
                self._relaxation.follow(at.point, point)
                return ratio, self.local(point, at.moved_multipliers(proposal.y))
        return -np.inf, None


def _check_feasibility(at: Local, tol: float) -> None:
    """Raise Infeasible if the violation of the constraints is as small as it can be."""
    with suppress(StateSolveError):
        point = at.point.moved_to(at.point.x)
        limits, units = point.model.limits, units_at(point)
        violation = point.constraints - limits.project(point.constraints)
        if limits.layout.max(np.abs(violation)) > tol:
            weights = 1e8 * (limits.metric @ violation) / limits.metric.norm(violation) ** 2
            if proves_infeasibility(point, weights, units, units.slopes):
                raise Infeasible
