"""Projection onto the part of a box that lies between two parallel planes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from pdeopt.linalg.layout import EPSILON, Array, Layout


@dataclass(frozen=True)
class LinearConstraint:
    """The vectors s with least ≤ normalᵀs ≤ greatest. Its methods are collective.

    Distance is measured by Σ weights s².
    """

    layout: Layout
    weights: Array
    normal: Array
    least: float
    greatest: float

    def project(self, vector: Array, lower: Array, upper: Array) -> Array:
        """The nearest vector within finite bounds. If none meets the constraint, the closest."""
        nearest = np.clip(vector, lower, upper)
        level = self.layout.dot(self.normal, nearest)
        if (goal := float(np.clip(level, self.least, self.greatest))) == level:
            return nearest
        sign = np.sign(goal - level)
        direction = sign * self.normal / self.weights
        corner = np.select([direction > 0, direction < 0], [upper, lower], nearest)
        if sign * (self.layout.dot(self.normal, corner) - goal) <= 0:
            return corner

        def moved(distance: float) -> Array:
            return np.clip(vector + distance * direction, lower, upper)

        unhindered = (goal - level) / self.layout.dot(self.normal, direction)
        nearest = moved(
            root_above_zero(
                lambda t: sign * (self.layout.dot(self.normal, moved(t)) - goal), unhindered
            )
        )
        # A long `vector` leaves an error that would drown the gain of a short step.
        free = direction * ((lower < nearest) & (nearest < upper))
        level, rate = self.layout.total([self.normal @ nearest, self.normal @ free])
        return np.clip(nearest + (goal - level) / rate * free, lower, upper) if rate else nearest

    def touches(self, vector: Array) -> bool:
        """Whether a vector lies on one of the planes, up to rounding."""
        level, size = self.layout.total(
            [self.normal @ vector, np.abs(self.normal) @ np.abs(vector)]
        )
        return bool(min(level - self.least, self.greatest - level) <= 1e-10 * size)


def root_above_zero(rising: Callable[[float], float], guess: float) -> float:
    """The root of a monotone function that is negative at zero and not forever."""
    low, high = 0.0, max(guess, 1e-300)
    while rising(high) < 0:
        if high > 1e300:
            return high
        low, high = high, 8 * high
    return scipy.optimize.brentq(rising, low, high, xtol=1e-300, rtol=4 * EPSILON, disp=False)
