"""The outer iteration, which leaves a method a problem with equalities alone.

The bounds become a barrier, so the PDE is never evaluated outside them. An inequality gets a slack
with a barrier, tied to it by an augmented Lagrangian. The best slack has a closed form. That leaves
a smooth function of c that is finite everywhere, and adds no row to the linear systems.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pdeopt.core.model import HessianProduct
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.core.scaled import units_at
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.linalg.layout import Array
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.sparse import SparseMatrix

_MARGIN = 1e-2  # How far a start is moved off its bounds.
_SPREAD = 1e4  # How far a bound's multiplier may stray from μ / distance.
_OUTWARD = np.array([[-1.0], [1.0]])


class Relaxation:
    """The terms that stand for bounds and inequalities, and their parameters. Collective.

    Attributes:
        start: The start, moved off its bounds.
        mu: The weight of the barriers.
        penalty: That of the augmented Lagrangian.
    """

    lasting = "mu penalty _z:x _prices:c _last_gap _pace _steps"

    def __init__(self, start: Point, tol: float, memory: Memory) -> None:
        model = self._model = start.model
        self.tol = tol
        self._barrier = barrier = Barrier(model.bounds)
        limits = np.array([model.limits.lower, model.limits.upper])
        self._exists = np.isfinite(limits) & model.limits.is_free
        self._limits = np.where(self._exists, limits, 0.0)
        self._weights = self._exists * model.limits.metric.weights
        self.has_bounds = barrier.layout.any(barrier.exists)
        self.has_inequalities = barrier.layout.any(self._exists)
        self.is_empty = not (self.has_bounds or self.has_inequalities)
        x = barrier.pushed_inside(start.x, 0.0 if memory.is_resumed else _MARGIN)
        self.start = Point(model, x, start.u) if barrier.layout.any(x != start.x) else start

        self.mu = 0.1 * units_at(start).objective(start.objective)
        self._z = self.mu * barrier.exists / barrier.distances(x)
        self.penalty, self._prices, self._last_gap = 10.0, np.zeros_like(limits), np.inf
        self._pace, self._steps = 0.2, 0
        memory.keeps("relaxation", self)

    @property
    def details(self) -> dict[str, float]:
        """For the iteration table."""
        details = {} if self.is_empty else {"mu": self.mu}
        return details | ({"penalty": self.penalty} if self.has_inequalities else {})

    def value(self, x: Array, constraints: Array) -> float:
        """The sum of the terms, up to a constant."""
        pressures = self._pressures(constraints)
        terms = pressures**2 / (2 * self.penalty) + self.mu * np.log(pressures)
        return self.mu * self._barrier.value(x) + self._barrier.layout.sum(self._weights * terms)

    def force(self, point: Point) -> Array:
        """Its derivative by x."""
        barrier = self._barrier
        return barrier.weights * barrier.force(self.mu / barrier.distances(point.x))

    def multipliers(self, point: Point) -> Array:
        """Its derivative by c: the multipliers of the inequalities."""
        return np.sum(_OUTWARD * self._weights * self._pressures(point.constraints), axis=0)

    def stiffness(self, point: Point) -> tuple[Array, Array]:
        """Its second derivatives by x and by c, in their primal-dual form."""
        barrier, pressures = self._barrier, self._pressures(point.constraints)
        give = 1 / self.penalty + self.mu / (pressures * np.maximum(pressures, self._prices))
        of_bounds = barrier.weights * np.sum(self._z / barrier.distances(point.x), axis=0)
        return of_bounds, np.sum(self._weights / give, axis=0)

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
        extra = self.stiffness(point)[0] / max(along / metric.norm(rough) ** 2, self.mu)
        if metric.is_diagonal:
            return Metric(metric.layout, metric.weights + extra)
        matrix = metric.matrix + SparseMatrix.diagonal_of(metric.layout, extra)
        return Metric(metric.layout, metric.weights + extra, matrix)

    def longest(self, x: Array, dx: Array, fraction: float) -> float:
        """The share of a step, at most 1, that goes at most a fraction of the way to a bound."""
        barrier = self._barrier
        return barrier.longest_step(barrier.distances(x), barrier.changes(dx), fraction)

    def clipped(self, x: Array, dx: Array) -> Array:
        """A step in which no entry goes all the way to its bound."""
        bounds, fraction = self._model.bounds, np.clip(1 - np.sqrt(self.mu), 0.9, 0.99)
        return np.clip(dx, fraction * (bounds.lower - x), fraction * (bounds.upper - x))

    @contextmanager
    def following(self, before: Point, after: Point) -> Iterator[None]:
        """Move the bounds' multipliers with a step, by Newton's method on z d = μ.

        They move back if the block raises, and so rejects the step after all.
        """
        barrier, earlier = self._barrier, self._z
        changes = barrier.changes(after.x - before.x)
        newton = (self.mu - self._z * changes) / barrier.distances(before.x)
        central = self.mu * barrier.exists / barrier.distances(after.x)
        self._z = np.clip(np.maximum(newton, self._z / 100), central / _SPREAD, central * _SPREAD)
        try:
            yield
        except BaseException:
            self._z = earlier
            raise

    def tighten(self, point: Point, promise: float) -> bool:
        """Go on to the next problem if this one is solved, and say whether it was.

        Args:
            point: The iterate.
            promise: The decrease that the last step was to bring.
        """
        pressures = self._exists * self._pressures(point.constraints)
        gaps = (pressures - self._prices) / self.penalty  # Between each constraint and its slack.
        gap = np.sqrt(self._barrier.layout.sum(self._weights * gaps**2))
        at_stake = self.penalty * gap**2
        self._steps += 1
        if promise > 3 * self.mu + at_stake:
            return False
        self._pace = max(self._pace / 3, 0.02) if self._steps == 1 else 0.2
        self._steps = 0
        least = 0.01 * self.tol * units_at(point).objective(point.objective)
        lowered = max(self._pace * self.mu, min(0.2 * self.mu, self.mu**1.5))
        self.mu = min(self.mu, max(lowered, at_stake / 100, least))
        lags = at_stake > self.mu or (self.mu < 2 * least and gap > 0.01 * self.tol)
        if lags and gap > self._last_gap / 3:
            self.penalty *= 5
        self._prices, self._last_gap = pressures, gap
        return True

    def _pressures(self, constraints: Array) -> Array:
        """For each limit, its multiplier per unit weight when the slack is at its best."""
        shifted = self._prices + self.penalty * _OUTWARD * (constraints - self._limits)
        product = self.penalty * self.mu
        larger = np.abs(shifted) / 2 + np.sqrt(shifted**2 / 4 + product)
        return np.where(self._exists, np.where(shifted > 0, larger, product / larger), 1.0)
