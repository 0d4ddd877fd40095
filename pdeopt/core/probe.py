"""How a problem responds when its control changes by a given size.

The directions are smooth, so the answers change with the user's units but not with the mesh or the
number of ranks.
"""

import numpy as np

from pdeopt.core.point import Lagrangian, Point
from pdeopt.linalg.layout import Array

_NOISE_PROBES = 4


class Probe:
    """Derivatives along changes of the control that have given sizes. Collective.

    Attributes:
        shares: The weight of each entry within its field.
    """

    def __init__(self, point: Point, sizes: Array) -> None:
        self.point, self.sizes, self._bounds = point, sizes, point.model.bounds
        self._layout = self._bounds.layout
        self.shares = np.where(sizes > 0, self._bounds.shares(sizes > 0), 1.0)

    def slope(self, function: Lagrangian) -> float:
        """A function's steepest slope."""
        derivative = function.derivative
        return self._layout.dot(derivative, self.sizes * self._steepest(derivative))

    def curvature(self, function: Lagrangian, along: Array | None = None) -> float:
        """The size of its curvature near a change of the control, by default the steepest."""
        if along is None:
            direction = self._steepest(function.derivative)
        else:
            direction = self._unit(along / self._positive_sizes)
        # A uniform part keeps the direction meaningful where the other is zero or only noise.
        uniform = self._steepest(self.shares / self._positive_sizes)
        change = self.sizes * self._unit(direction + 0.5 * uniform)
        return abs(self._layout.dot(function.hessian(change), change))

    def constraint_slopes(self) -> Array:
        """How much each constraint changes, to first order."""
        limits, sensitivity = self.point.model.limits, self.point.sensitivity
        if limits.layout.size == 0:
            return limits.layout.zeros()

        def response(direction: Array) -> Array:
            return limits.sizes(sensitivity.jacobian(self.sizes * direction), limits.is_limited)

        slopes = response(np.ones_like(self.sizes))
        if limits.fields is None:  # Random directions find the lengths of all rows at once.
            noisy = [response(self._layout.noise(seed)) for seed in range(_NOISE_PROBES)]
            return np.maximum(slopes, np.sqrt(np.mean(np.square(noisy), axis=0)))
        for field in limits.each_field():
            mean = sensitivity.jacobian_transposed(limits.shares(field & limits.is_limited))
            slopes = np.maximum(slopes, field * response(self._steepest(mean)))
        return slopes

    def influence(self, derivative: Array) -> Array:
        """The change of value that each entry, or its whole field, brings about by a derivative."""
        return self._bounds.sizes(self.sizes * derivative / self.shares, self.sizes > 0)

    @property
    def _positive_sizes(self) -> Array:
        return np.where(self.sizes > 0, self.sizes, np.inf)

    def _steepest(self, derivative: Array) -> Array:
        metric = self._bounds.metric  # An H1 product smooths the derivative.
        return self._unit(metric.weights * metric.riesz(self.sizes * derivative) / self.shares)

    def _unit(self, direction: Array) -> Array:
        moving = direction * (self.sizes > 0)
        moving = moving / (self._layout.max(np.abs(moving)) or 1.0)  # Its square could overflow.
        return moving / (np.sqrt(self._layout.dot(self.shares * moving, moving)) or 1.0)
