"""The typical sizes of a problem's control, objective and constraints.

They are measured by probing the derivatives along smooth directions, so they change with the
user's units but not with the mesh or the number of ranks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.point import Lagrangian, Point
from pdeopt.linalg.layout import Array

# A value counts as its own unit unless it is smaller than this share of its variation.
_NEARLY_ZERO = 1e-3
_NOISE_PROBES = 4


@dataclass
class Units:
    """Typical sizes. Measuring them is collective, and takes a few linear solves.

    Attributes:
        control: For each entry of x.
        variation: How much the objective changes when the control changes by its typical size.
        constraints: For each entry of c.
        slopes: How much each entry of c changes then, to first order.
    """

    lasting = "control:x variation constraints:c slopes:c"

    control: Array
    variation: float
    constraints: Array
    slopes: Array

    @classmethod
    def at_start(cls, point: Point, earlier: Self | None = None) -> Self:
        """Measure a problem in the user's units. The control's are at least any earlier ones."""
        bounds = point.model.bounds
        if earlier is None:
            control = _without_accidents(point, _starting_sizes(point))
        else:
            control = np.maximum(earlier.control, bounds.sizes(point.x, bounds.is_free))
        probe = _Probe(point, control * bounds.is_free)
        variation = max(probe.slope_and_curvature(point.plain)) or 1.0
        if earlier is not None:
            variation = min(variation, _most_variation(point, earlier.variation))
        slopes = probe.constraint_slopes()
        constraints = _constraint_sizes(point, slopes)
        return cls(control, variation, np.where(constraints > 0, constraints, 1.0), slopes)

    @classmethod
    def of_scaled(cls, point: Point) -> Self:
        """Measure a scaled problem anew. What vanishes at this point keeps a little of its unit."""
        bounds = point.model.bounds
        control = np.maximum(bounds.sizes(point.x, bounds.is_free), 0.1)
        probe = _Probe(point, control * bounds.is_free)
        least = float(np.clip(abs(point.objective), 1e-14, 1e-6))
        travelled = (point.x - point.model.start) / control
        variation = max(*probe.slope_and_curvature(point.plain, along=travelled), least)
        variation = min(variation, _most_variation(point, 1.0))
        slopes = probe.constraint_slopes()
        return cls(control, variation, np.maximum(_constraint_sizes(point, slopes), 1e-6), slopes)

    def objective(self, value: float) -> float:
        """The unit of the objective: its value, if that says anything about its variation."""
        return float(_own_unit(np.array(value), np.array(self.variation)))


class _Probe:
    """Derivatives along changes of the control that have a given typical size."""

    def __init__(self, point: Point, sizes: Array) -> None:
        self._point, self._sizes, self._layout = point, sizes, point.model.bounds.layout
        self._weights = np.where(sizes > 0, point.model.bounds.shares(sizes > 0), 1.0)

    def slope_and_curvature(
        self, function: Lagrangian, along: Array | None = None
    ) -> tuple[float, float]:
        """A function's steepest slope, and its curvature near that or another direction."""
        steepest = self._steepest(function.derivative)
        slope = self._layout.dot(function.derivative, self._sizes * steepest)
        # A uniform part keeps the direction meaningful where the other is zero or only noise.
        direction = steepest if along is None else self._unit(along)
        uniform = self._steepest(self._weights / np.where(self._sizes > 0, self._sizes, np.inf))
        change = self._sizes * self._unit(direction + 0.5 * uniform)
        return slope, abs(self._layout.dot(function.hessian(change), change))

    def constraint_slopes(self) -> Array:
        """How much each constraint changes, to first order."""
        limits, sensitivity = self._point.model.limits, self._point.sensitivity
        if limits.layout.size == 0:
            return limits.layout.zeros()

        def response(direction: Array) -> Array:
            return limits.sizes(sensitivity.jacobian(self._sizes * direction), limits.is_limited)

        slopes = response(np.ones_like(self._sizes))
        if limits.fields is None:  # Random directions find the lengths of all rows at once.
            noisy = [response(self._layout.noise(seed)) for seed in range(_NOISE_PROBES)]
            return np.maximum(slopes, np.sqrt(np.mean(np.square(noisy), axis=0)))
        for field in limits.each_field():
            mean = sensitivity.jacobian_transposed(limits.shares(field & limits.is_limited))
            slopes = np.maximum(slopes, field * response(self._steepest(mean)))
        return slopes

    def influence(self) -> tuple[Array, Array]:
        """How much each entry, or field, matters to first and to second order. The most is one."""
        point, bounds, limits = self._point, self._point.model.bounds, self._point.model.limits

        def strength(derivative: Array) -> Array:
            return bounds.sizes(self._sizes * derivative / self._weights, self._sizes > 0)

        units = _constraint_sizes(point, self.constraint_slopes())
        signs = np.sign(limits.layout.noise()) if limits.fields is None else 1.0
        mixture = signs * limits.shares(limits.is_limited) / np.where(units > 0, units, np.inf)
        change = self._sizes * (np.sign(self._layout.noise()) if bounds.fields is None else 1.0)
        first, second = np.zeros((2, len(change)))
        for function in (point.plain, point.lagrangian(mixture, weight=0.0)):
            slope, curvature = strength(function.derivative), strength(function.hessian(change))
            most = self._layout.max(np.maximum(slope, curvature)) or 1.0
            first, second = np.maximum(first, slope / most), np.maximum(second, curvature / most)
        return first, second

    def step_to_settle(self) -> float:
        """How many typical steps the objective calls for; 0 if it does not say."""
        slope, curvature = self.slope_and_curvature(self._point.plain)
        to_minimum = slope / curvature if curvature else 0.0
        to_zero = _step_to_change(abs(self._point.objective), slope, curvature)
        return min(filter(None, (to_minimum, to_zero)), default=0.0)

    def step_to_cover(self, gaps: Array) -> float:
        """How many typical steps it takes to change the constraints so much; 0 if unknown."""
        limits = self._point.model.limits
        if not limits.layout.any(gaps != 0):
            return 0.0
        sizes = limits.sizes(gaps, limits.is_limited)
        weights = limits.shares(limits.is_limited) * gaps / np.where(sizes > 0, sizes, 1.0) ** 2
        slope, curvature = self.slope_and_curvature(self._point.lagrangian(weights, weight=0.0))
        return _step_to_change(limits.layout.dot(weights, gaps), slope, curvature)

    def _steepest(self, derivative: Array) -> Array:
        metric = self._point.model.bounds.metric  # An H1 product smooths the derivative.
        return self._unit(metric.weights * metric.riesz(self._sizes * derivative) / self._weights)

    def _unit(self, direction: Array) -> Array:
        moving = direction * (self._sizes > 0)
        return moving / (np.sqrt(self._layout.dot(self._weights * moving, moving)) or 1.0)


def _starting_sizes(point: Point) -> Array:
    """The size of the start, or of the step that the problem calls for if the start says little."""
    bounds, layout = point.model.bounds, point.model.bounds.layout
    violation = point.model.limits.violation(point.constraints)
    sizes = bounds.sizes(point.x, bounds.is_free) * bounds.is_free

    is_known = sizes > 0
    if (steps := _Probe(point, sizes).step_to_cover(violation)) > 100:
        sizes = np.minimum(sizes * steps / 10, np.maximum(sizes, bounds.widest(is_known)))

    for field in bounds.each_field():
        unknown = field & bounds.is_free & ~is_known
        if layout.any(unknown):
            probe, widest = (
                _Probe(point, 1.0 * unknown),
                layout.max(bounds.widest(unknown)[unknown]),
            )
            natural = max(probe.step_to_settle(), probe.step_to_cover(violation))
            natural = natural or probe.step_to_cover(point.constraints - _nearest_limits(point))
            sizes[unknown] = min(natural or (widest if widest < np.inf else 1.0), widest)
    return np.where(sizes > 0, sizes, 1.0)


def _without_accidents(point: Point, sizes: Array) -> Array:
    """Enlarge the sizes of entries that merely happen to start near zero.

    Such an entry has next to no influence, where one that is small for its unit's sake has as much
    as any other. Left alone, it would count as converged wherever it stood.
    """
    bounds = point.model.bounds
    ceiling = np.minimum(bounds.layout.max(sizes[bounds.is_free]), bounds.widest(bounds.is_free))
    for _ in range(3):
        if not bounds.layout.any(bounds.is_free & (10 * sizes < ceiling)):
            break
        first, second = _Probe(point, sizes * bounds.is_free).influence()
        factors = 1 / np.maximum(np.maximum(first, np.sqrt(second)) / 0.3, 1e-100)
        sizes = np.maximum(sizes, np.minimum(factors * sizes, ceiling))
    return sizes


def _most_variation(point: Point, earlier: float) -> float:
    """Near a singular Jacobian the curvature has no bound, and would excuse any gradient."""
    return max(earlier, abs(point.objective)) / _NEARLY_ZERO


def _step_to_change(amount: float, slope: float, curvature: float) -> float:
    steps = [amount / slope if slope else 0.0, (amount / curvature) ** 0.5 if curvature else 0.0]
    return min(filter(None, steps), default=0.0)


def _nearest_limits(point: Point) -> Array:
    limits, values = point.model.limits, point.constraints
    is_lower = np.abs(values - limits.lower) < np.abs(values - limits.upper)
    return np.where(limits.is_limited, np.where(is_lower, limits.lower, limits.upper), values)


def _constraint_sizes(point: Point, slopes: Array) -> Array:
    """The size of each constraint's limit, if that says anything about its variation."""
    limits, nearest = point.model.limits, _nearest_limits(point)
    variation = np.maximum(slopes, limits.sizes(point.constraints - nearest, limits.is_limited))
    return np.where(nearest != 0, _own_unit(nearest, variation), variation)


def _own_unit(value: Array, variation: Array) -> Array:
    return np.clip(np.abs(value), _NEARLY_ZERO * variation, variation)
