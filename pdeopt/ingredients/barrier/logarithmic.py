"""The limits on the control and on the slacks, which an interior method stays strictly inside."""

import numpy as np

from pdeopt.core.box import Box
from pdeopt.linalg.layout import Array, Stack

_INWARD = np.array([[1.0], [-1.0]])


class Barrier:
    """The limits on v = (x, s), where the slack s stands for the constraints' values.

    Distances and their multipliers have two rows, for the lower and the upper limits. Where there
    is no limit the distance is 1 and the multiplier 0. An equality is a fixed slack. Without
    `limits` there are no slacks.
    """

    def __init__(self, bounds: Box, limits: Box | None = None) -> None:
        boxes = [bounds] if limits is None else [bounds, limits]
        self.layout = Stack(bounds.layout.comm, [box.layout for box in boxes])
        self.weights = np.concatenate([box.metric.weights for box in boxes])
        lower, upper = bounds.lower, bounds.upper
        if limits is not None:
            limited = limits.is_limited  # The other constraints are scaled to zero.
            lower = np.concatenate([lower, np.where(limited, limits.lower, 0.0)])
            upper = np.concatenate([upper, np.where(limited, limits.upper, 0.0)])
        self._limits = np.array([lower, upper])
        self.is_fixed = lower == upper
        self.exists = np.isfinite(self._limits) & ~self.is_fixed

    def pushed_inside(self, v: Array, margin: float) -> Array:
        """The nearest values a margin inside the limits; a share of the range if that is less."""
        lower, upper = self._limits
        margins = margin * np.minimum(1.0, upper - lower)
        return np.clip(v, lower + margins, upper - margins)

    def distances(self, v: Array) -> Array:
        """From the limits. One that rounding has brought to zero counts as the last digit."""
        distances = np.maximum(_INWARD * (v - self._limits), np.spacing(np.abs(v)))
        return np.where(self.exists, distances, 1.0)

    def changes(self, dv: Array) -> Array:
        """Of the distances."""
        return _INWARD * self.exists * dv

    def held_back(self, v: Array, dv: Array, share: float) -> Array:
        """The change, cut in each entry so that it leaves a share of every distance."""
        down, up = np.where(self.exists, (1 - share) * self.distances(v), np.inf)
        return np.clip(dv, -down, up)

    def force(self, multipliers: Array) -> Array:
        """The limits' term in the derivative of the Lagrangian, per unit weight."""
        return -np.sum(_INWARD * self.exists * multipliers, axis=0)

    def value(self, v: Array) -> float:
        """The logarithmic barrier. Collective."""
        return -self.layout.sum(self.weights * np.log(self.distances(v)))

    def longest_step(self, positive: Array, change: Array, fraction: float) -> float:
        """The step, at most 1, that uses up no more than a fraction of any value. Collective."""
        exists = self.exists
        return 1 / self.layout.max(-change[exists] / (fraction * positive[exists]), initial=1.0)
