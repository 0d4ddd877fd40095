"""The terms that leave a method a problem with equalities alone.

The bounds become a barrier, so the PDE is never evaluated outside them. An inequality gets a slack
with a barrier, tied to it by an augmented Lagrangian. The best slack has a closed form. That leaves
a smooth function of c that is finite everywhere, and adds no row to the linear systems.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.model import HessianProduct, Model
from pdeopt.core.point import Point
from pdeopt.core.records import ConstraintVector, ControlVector
from pdeopt.core.scaled import Scaling, units_at
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.linalg.layout import Array
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.sparse import SparseMatrix

_MARGIN = 1e-2  # How far a start is moved off its bounds.
_SPREAD = 1e4  # How far a bound's multiplier may stray from μ / distance.
_OUTWARD = np.array([[-1.0], [1.0]])


def moved_inside(start: Point) -> Point:
    """A start a little off its bounds, with the state that it had. Collective."""
    barrier = Barrier(start.model.bounds)
    x = barrier.pushed_inside(start.x, _MARGIN)
    return Point(start.model, x, start.u) if barrier.layout.any(x != start.x) else start


@dataclass
class BarrierState:
    """The parameters of the barrier problem. Arrays have a row for each side, lower and upper.

    Attributes:
        mu: The weight of the barriers.
        z: The multipliers of the bounds.
        estimates: Those of the inequalities, as the augmented Lagrangian has them.
        penalty: That of the augmented Lagrangian.
        last_gap: Between the constraints and their slacks, when the last problem was solved.
        mu_ratio: The share to which μ falls from one problem to the next.
        steps: How many have been taken on the present problem.
    """

    mu: float
    z: ControlVector
    estimates: ConstraintVector
    penalty: float = 10.0
    last_gap: float = np.inf
    mu_ratio: float = 0.2
    steps: int = 0

    @classmethod
    def at(cls, point: Point) -> Self:
        """The first parameters, with z on the central path."""
        barrier, mu = Barrier(point.model.bounds), 0.1 * Scaling.required_of(point.model).objective
        z = mu * barrier.exists / barrier.distances(point.x)
        return cls(mu, z, np.zeros((2, len(point.constraints))))


class BarrierTerms:
    """The terms of the objective that stand for bounds and inequalities. Collective.

    Attributes:
        state: Their parameters, which it keeps up to date.
        tol: The tolerance of the run, which limits how far μ falls.
    """

    def __init__(self, model: Model, state: BarrierState, tol: float) -> None:
        self._model, self.state, self.tol = model, state, tol
        self._barrier = barrier = Barrier(model.bounds)
        limits = np.array([model.limits.lower, model.limits.upper])
        self._exists = np.isfinite(limits) & model.limits.is_free
        self._limits = np.where(self._exists, limits, 0.0)
        self._weights = self._exists * model.limits.metric.weights
        self.has_bounds = barrier.layout.any(barrier.exists)
        self.has_inequalities = barrier.layout.any(self._exists)
        self.is_empty = not (self.has_bounds or self.has_inequalities)

    @property
    def details(self) -> dict[str, float]:
        """For the iteration table."""
        details = {} if self.is_empty else {"mu": self.state.mu}
        return details | ({"penalty": self.state.penalty} if self.has_inequalities else {})

    def value(self, x: Array, constraints: Array) -> float:
        """The sum of the terms, up to a constant."""
        mu, multipliers = self.state.mu, self._of_limits(constraints)
        terms = multipliers**2 / (2 * self.state.penalty) + mu * np.log(multipliers)
        return mu * self._barrier.value(x) + self._barrier.layout.sum(self._weights * terms)

    def gradient(self, point: Point) -> Array:
        """Its derivative by x."""
        barrier = self._barrier
        return barrier.weights * barrier.force(self.state.mu / barrier.distances(point.x))

    def multipliers(self, point: Point) -> Array:
        """Its derivative by c: the multipliers of the inequalities."""
        return np.sum(_OUTWARD * self._weights * self._of_limits(point.constraints), axis=0)

    def curvature(self, point: Point) -> tuple[Array, Array]:
        """Its second derivatives by x and by c, in their primal-dual form."""
        state, barrier, multipliers = self.state, self._barrier, self._of_limits(point.constraints)
        of_slacks = state.mu / (multipliers * np.maximum(multipliers, state.estimates))
        elasticity = 1 / state.penalty + of_slacks
        of_bounds = barrier.weights * np.sum(state.z / barrier.distances(point.x), axis=0)
        return of_bounds, np.sum(self._weights / elasticity, axis=0)

    def metric(self, point: Point, hessian: Callable[[], HessianProduct]) -> Metric:
        """The control's inner product, stiffened where a bound is near.

        The barrier's curvature is held against that along a rough direction. That is the
        regularisation's, and is all that a PDE leaves to most directions.
        """
        metric = self._model.bounds.metric
        if not self.has_bounds:
            return metric
        rough = self._model.bounds.is_free * metric.layout.noise()
        along = abs(metric.layout.dot(hessian()(rough, np.zeros_like(point.u))[0], rough))
        extra = self.curvature(point)[0] / max(along / metric.norm(rough) ** 2, self.state.mu)
        if metric.is_diagonal:
            return Metric(metric.layout, metric.weights + extra)
        matrix = metric.matrix + SparseMatrix.diagonal_of(metric.layout, extra)
        return Metric(metric.layout, metric.weights + extra, matrix)

    def max_step_length(self, x: Array, dx: Array, fraction: float) -> float:
        """The share of a step, at most 1, that goes at most a fraction of the way to a bound."""
        barrier = self._barrier
        return barrier.longest_step(barrier.distances(x), barrier.changes(dx), fraction)

    def clipped(self, x: Array, dx: Array) -> Array:
        """A step in which no entry goes all the way to its bound."""
        bounds, fraction = self._model.bounds, np.clip(1 - np.sqrt(self.state.mu), 0.9, 0.99)
        return np.clip(dx, fraction * (bounds.lower - x), fraction * (bounds.upper - x))

    @contextmanager
    def following(self, before: Point, after: Point) -> Iterator[None]:
        """Move the bounds' multipliers with a step, by Newton's method on z d = μ.

        They move back if the block raises, and so rejects the step after all.
        """
        barrier, mu, z = self._barrier, self.state.mu, self.state.z
        newton = (mu - z * barrier.changes(after.x - before.x)) / barrier.distances(before.x)
        central = mu * barrier.exists / barrier.distances(after.x)
        self.state.z = np.clip(np.maximum(newton, z / 100), central / _SPREAD, central * _SPREAD)
        try:
            yield
        except BaseException:
            self.state.z = z
            raise

    def tighten(self, point: Point, expected_decrease: float) -> bool:
        """Go on to the next problem if this one is solved, and say whether it was.

        Args:
            point: The iterate.
            expected_decrease: The decrease that the last step was to bring.
        """
        state = self.state
        multipliers = self._exists * self._of_limits(point.constraints)
        gaps = (multipliers - state.estimates) / state.penalty  # Between constraints and slacks.
        gap = np.sqrt(self._barrier.layout.sum(self._weights * gaps**2))
        penalty_term = state.penalty * gap**2
        state.steps += 1
        if expected_decrease > 3 * state.mu + penalty_term:
            return False
        state.mu_ratio = max(state.mu_ratio / 3, 0.02) if state.steps == 1 else 0.2
        state.steps = 0
        least = 0.01 * self.tol * units_at(point).objective(point.objective)
        lowered = max(state.mu_ratio * state.mu, min(0.2 * state.mu, state.mu**1.5))
        state.mu = min(state.mu, max(lowered, penalty_term / 100, least))
        lags = penalty_term > state.mu or (state.mu < 2 * least and gap > 0.01 * self.tol)
        if lags and gap > state.last_gap / 3:
            state.penalty *= 5
        state.estimates, state.last_gap = multipliers, gap
        return True

    def _of_limits(self, constraints: Array) -> Array:
        """For each limit, its multiplier per unit weight when the slack is at its best."""
        state = self.state
        shifted = state.estimates + state.penalty * _OUTWARD * (constraints - self._limits)
        product = state.penalty * state.mu
        larger = np.abs(shifted) / 2 + np.sqrt(shifted**2 / 4 + product)
        return np.where(self._exists, np.where(shifted > 0, larger, product / larger), 1.0)
