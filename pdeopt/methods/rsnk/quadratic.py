"""The reduced quadratic program at one iterate."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdeopt.core.optimality import Residuals, kkt_residuals
from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.scaled import units_at
from pdeopt.ingredients.barrier.terms import BarrierTerms
from pdeopt.linalg.layout import Array
from pdeopt.linalg.metric import Metric


class Metrics(NamedTuple):
    """The inner products of steps and of C."""

    steps: Metric
    constraints: Metric


class QuadraticModel:
    """The barrier problem near a point that solves the state equation. Collective.

    Attributes:
        multipliers: Those of the equalities, per unit weight.
        value: The objective with its barriers.
        violation: C, which is zero in the rows of inequalities.
    """

    def __init__(self, point: Point, barriers: BarrierTerms, multipliers: Array) -> None:
        self.point, self.barriers, self.multipliers = point, barriers, multipliers
        self._limits = limits = point.model.limits
        self._of_inequalities = barriers.multipliers(point)
        self.constraint_multipliers = limits.metric @ multipliers + self._of_inequalities
        self.value = point.objective + barriers.value(point.x, point.constraints)
        self.violation = limits.equality_violation(point.constraints)

    @cached_property
    def metrics(self) -> Metrics:
        """That of the steps is stiffened where a bound is near."""
        controls = self.barriers.metric(self.point, lambda: self._lagrangian.second_partials)
        return Metrics(controls, self._limits.metric)

    @cached_property
    def residuals(self) -> Residuals:
        """The KKT residuals of the true problem."""
        return kkt_residuals(self.point, self.constraint_multipliers, units_at(self.point))

    @cached_property
    def gradient(self) -> Array:
        """G, a dual vector."""
        return self._lagrangian.derivative + self.barriers.gradient(self.point)

    @property
    def pair(self) -> tuple[float, float]:
        """The violation and the value, for the filter."""
        return self._limits.metric.norm(self.violation), self.value

    def moved(self, primal: Array, dual: Array) -> "QuadraticModel":
        """The same after a change of the control and of the multipliers. It solves the state."""
        point = self.point.moved_to(self.point.x + primal)
        return QuadraticModel(point, self.barriers, self.multipliers + dual)

    def merit(self, multipliers: Array, penalty: float) -> float:
        """The augmented Lagrangian, which FLECS's subproblem is a model of."""
        duals = multipliers + penalty / 2 * self.violation
        return self.value + self._limits.metric.inner(duals, self.violation)

    def kkt(self, vector: Array) -> Array:
        """The product with the KKT matrix, as primal vectors, in two solves."""
        (dx, dy), (of_bounds, of_limits) = np.split(vector, [len(self.point.x)]), self.curvature
        response, is_equality = self._lagrangian.respond(dx), ~self._limits.is_free
        loads = is_equality * (self._limits.metric @ dy) + of_limits * response.constraints
        top = self.metrics.steps.riesz(response.pull_back(loads) + of_bounds * dx)
        return np.concatenate([top, is_equality * response.constraints])

    def predict(self, step: Array) -> tuple[float, Array]:
        """A step's predicted reduction, with the true barriers, and C + A p, in one solve."""
        point, barriers, response = self.point, self.barriers, self._lagrangian.respond(step)
        change = point.model.bounds.layout.sum(
            self._lagrangian.derivative @ step
            + response.curvature / 2
            - self._of_inequalities @ response.constraints
        )
        change += barriers.value(point.x + step, point.constraints + response.constraints)
        change -= self.value - point.objective
        return -change, self.violation + ~self._limits.is_free * response.constraints

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        return self.point.lagrangian(self.constraint_multipliers)

    @cached_property
    def curvature(self) -> tuple[Array, Array]:
        """The barriers' second derivatives by x and by c."""
        return self.barriers.curvature(self.point)
