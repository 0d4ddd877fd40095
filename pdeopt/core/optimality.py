"""The KKT residuals that `tol` bounds."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.model import Box
from pdeopt.core.point import Point
from pdeopt.core.units import Units, is_free, shares
from pdeopt.linalg.layout import Array


@dataclass(frozen=True)
class Residuals:
    """How far a point is from a KKT point, in terms that no mesh or unit affects.

    Attributes:
        stationarity: The share of the objective that a change of the control by its typical size,
            or up to its bounds, would gain to first order.
        complementarity: The share of the objective that the multipliers promise for moving the
            constraints to their limits.
        infeasibility: The largest violation of a constraint, as a share of its unit.
    """

    stationarity: float
    complementarity: float
    infeasibility: float

    @property
    def optimality(self) -> float:
        """The larger of stationarity and complementarity."""
        return max(self.stationarity, self.complementarity)

    def meet(self, tol: float) -> bool:
        """Whether all three are at most `tol`."""
        return self.optimality <= tol and self.infeasibility <= tol


def kkt_residuals(point: Point, multipliers: Array, units: Units) -> Residuals:
    """Measure a point, whose multipliers are positive at upper limits. Collective."""
    bounds, limits, values = point.model.bounds, point.model.limits, point.constraints
    objective = units.objective(point.objective)
    gain = _first_order_gain(bounds, point.x, point.lagrangian(multipliers).derivative, units)
    gap = np.abs(values - np.where(multipliers > 0, limits.upper, limits.lower))
    promise = limits.layout.dot(np.abs(multipliers), np.minimum(gap, units.constraints))
    violation = np.abs(values - limits.project(values))
    return Residuals(
        gain / objective, promise / objective, limits.layout.max(violation / units.constraints)
    )


def distance_to_feasibility(point: Point, multipliers: Array, units: Units) -> float:
    """How many typical steps it would take, to first order, to meet the weighted constraints.

    A huge value is a local Farkas certificate: no step within the bounds reduces the violation.
    """
    limits, values = point.model.limits, point.constraints
    violation = limits.layout.dot(multipliers, values - limits.project(values))
    if violation < 1e3 * units.objective(point.objective):  # Too small to be worth a solve.
        return 0.0
    derivative = point.sensitivity.jacobian_transposed(multipliers)
    gain = _first_order_gain(point.model.bounds, point.x, derivative, units)
    return violation / gain if gain else np.inf


def _first_order_gain(bounds: Box, x: Array, derivative: Array, units: Units) -> float:
    free = is_free(bounds)
    room = np.where(derivative > 0, x - bounds.lower, bounds.upper - x)
    gains = (derivative * np.minimum(room, units.control))[free]
    return float(np.sqrt(bounds.layout.sum(gains**2 / shares(bounds, free)[free])))
