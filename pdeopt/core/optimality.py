"""The KKT residuals that `tol` bounds."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.box import Box
from pdeopt.core.point import Point
from pdeopt.core.units import Units
from pdeopt.linalg.layout import Array

_DENT = 1e-3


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


def kkt_residuals(
    point: Point, multipliers: Array, units: Units, derivative: Array | None = None
) -> Residuals:
    """Measure a point, whose multipliers are positive at upper limits. Collective.

    `derivative` is the Lagrangian's, if the caller has it. It takes an adjoint solve otherwise.
    """
    if derivative is None:
        derivative = point.lagrangian(multipliers).derivative
    bounds, limits, values = point.model.bounds, point.model.limits, point.constraints
    objective = units.objective(point.objective)
    gain = _first_order_gain(bounds, point.x, derivative, units.control)
    gap = np.abs(values - np.where(multipliers > 0, limits.upper, limits.lower))
    promise = limits.layout.dot(np.abs(multipliers), np.minimum(gap, units.constraints))
    violation = np.abs(limits.violation(values))
    return Residuals(
        gain / objective, promise / objective, limits.layout.max(violation / units.constraints)
    )


def proves_infeasibility(point: Point, multipliers: Array, units: Units, slopes: Array) -> bool:
    """Whether the multipliers are a local Farkas certificate. Collective.

    They are if no step within the bounds, however long, makes a dent in the weighted violation,
    although the constraints, with their `slopes` from the start, are not just slow to respond.
    """
    limits, values = point.model.limits, point.constraints
    violation = limits.layout.dot(multipliers, limits.violation(values))
    if _DENT * violation < units.objective(point.objective):  # The objective still has a say.
        return False
    derivative = point.sensitivity.jacobian_transposed(multipliers)
    gain = _first_order_gain(point.model.bounds, point.x, derivative, units.control / _DENT)
    return gain <= _DENT * min(violation, limits.layout.dot(np.abs(multipliers), slopes))


def _first_order_gain(bounds: Box, x: Array, derivative: Array, reach: Array) -> float:
    free = bounds.is_free
    room = np.where(derivative > 0, x - bounds.lower, bounds.upper - x)
    gains = (derivative * np.minimum(room, reach))[free]
    return float(np.sqrt(bounds.layout.sum(gains**2 / bounds.shares(free)[free])))
