"""The objective along one scalar constraint, such as a volume, which steps are projected onto."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pdeopt.core.method import Stalled
from pdeopt.core.point import Lagrangian, Point
from pdeopt.ingredients.descent.merit import LocalModel, Merit, Quadratic
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.linear_constraint import LinearConstraint, root_above_zero

_ROUNDING = 1e-13  # A constraint this near its limit, in its own unit, is on it.
_REACH = 4.0  # The longest step towards feasibility, in typical sizes.
_ASTRAY = 1e-3  # A violation that a curved constraint may always leave.


def merit_at(point: Point) -> Merit:
    """The objective, along the constraint if there is one. Collective."""
    limits = point.model.limits
    return ConstrainedMerit(point) if limits.layout.any(limits.is_limited) else Merit(point)


@dataclass(frozen=True)
class ConstrainedMerit(Merit):
    """The objective as it would be back within the limits. Collective.

    A step meets the linearised constraint, and is charged for the curvature at the multiplier's
    price. So it needs no penalty, and a linear constraint is never left.
    """

    @cached_property
    def constraint(self) -> LinearConstraint:
        """The steps that meet the linearised constraint."""
        limits, values = self.point.model.limits, self.point.constraints
        gaps = (
            limits.layout.sum((limit - values)[limits.is_limited])
            for limit in (limits.lower, limits.upper)
        )
        least, greatest = (gap if abs(gap) > _ROUNDING else 0.0 for gap in gaps)
        normal = self.point.sensitivity.jacobian_transposed(1.0 * limits.is_limited)
        return LinearConstraint(
            self.layout, self.point.model.bounds.metric.weights, normal, least, greatest
        )

    @property
    def violation(self) -> float:
        """How far the constraint is beyond its limits."""
        limits = self.point.model.limits
        return limits.layout.sum(np.abs(limits.violation(self.point.constraints)))

    @cached_property
    def normal_step(self) -> Array:
        """The shortest step that meets the linearised constraint."""
        least, greatest = self.step_bounds
        return self.constraint.project(
            self.layout.zeros(), least.clip(-_REACH), greatest.clip(None, _REACH)
        )

    @cached_property
    def multiplier(self) -> float:
        """The one that leaves the least stationarity and complementarity, in the mean square."""
        constraint = self.constraint
        below, above = (
            np.minimum(np.abs(side), 1.0) ** 2 / constraint.weights for side in self.step_bounds
        )

        def slope(multiplier: float, gap: float) -> float:
            derivative = self.derivative + multiplier * constraint.normal
            gains = derivative * np.where(derivative > 0, below, above)
            return (
                self.layout.dot(gains, constraint.normal)
                + multiplier * min(max(gap, 0.0), 1.0) ** 2
            )

        for sign, gap in ((1, constraint.greatest), (-1, -constraint.least)):
            if gap < np.inf and sign * slope(0.0, gap) < 0:
                return sign * root_above_zero(lambda t: sign * slope(sign * t, gap), 1.0)  # noqa: B023
        return 0.0

    @cached_property
    def value(self) -> float:
        """The objective after the normal step, to first order."""
        return self.point.objective + self._cost_of_normal_step

    @cached_property
    def lagrangian(self) -> Lagrangian:
        """That with the multiplier."""
        return self.point.lagrangian(self.multiplier * self.point.model.limits.is_limited)

    @cached_property
    def derivative(self) -> Array:
        """The objective's derivative."""
        return self.point.plain.derivative

    def quadratic(self, hessian: Apply) -> LocalModel:
        """The model within the linearised constraint."""
        return Quadratic(
            self.layout, self.derivative, hessian, self.constraint, -self._cost_of_normal_step
        )

    def change_to(self, other: Self) -> float:
        """The change of the objective, plus the price of the constraint's curvature."""
        step, metric = other.point.x - self.point.x, self.point.model.bounds.metric
        if self.violation > _ASTRAY and other.violation > self.violation / 2:
            return np.inf  # The price differs from point to point, which would allow a cycle.
        if other.violation > _ASTRAY and not (
            other.is_differentiable and metric.norm(other.normal_step) < metric.norm(step) / 2
        ):
            return np.inf
        before, after = (
            _LagrangianMerit(each.point, self.lagrangian.multipliers) for each in (self, other)
        )
        foreseen = self.multiplier * self.layout.dot(self.constraint.normal, step)
        return before.change_to(after) - foreseen - self._cost_of_normal_step

    def restore_feasibility(self) -> Self | None:
        """A point with clearly less violation, if there is any.

        Raises:
            Stalled: If the bounds leave no way to lower it.
        """
        if self.violation <= _ROUNDING:
            return None
        promised = abs(self.layout.dot(self.constraint.normal, self.normal_step))
        if promised < 1e-6 * self.violation and self.layout.any(self.constraint.normal != 0):
            raise Stalled("the bounds leave no way to lower the violation of the constraint")
        for share in 0.5 ** np.arange(30 if promised else 0):
            trial = self.after(share * self.normal_step)
            is_lower = trial and trial.violation < self.violation - 0.1 * share * promised
            if trial and is_lower and trial.is_differentiable:
                return trial
        raise Stalled("no step lowers the violation of the constraint")

    @cached_property
    def _cost_of_normal_step(self) -> float:
        return self.layout.dot(self.derivative, self.normal_step)


@dataclass(frozen=True)
class _LagrangianMerit(Merit):
    """f + λᵀc, for a given λ."""

    multipliers: Array

    @cached_property
    def value(self) -> float:
        limits = self.point.model.limits.layout
        return super().value + limits.dot(self.multipliers, self.point.constraints)

    @property
    def lagrangian(self) -> Lagrangian:
        return self.point.lagrangian(self.multipliers)
