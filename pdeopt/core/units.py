"""The typical sizes of a problem's control, objective and constraints.

They are measured by probing the derivatives along smooth directions, so they change with the
user's units but not with the mesh or the number of ranks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.model import Box
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array, Mask

# A value counts as its own unit unless it is smaller than this share of its variation.
_NEARLY_ZERO = 1e-3
_NOISE_PROBES = 4


@dataclass(frozen=True)
class Units:
    """Typical sizes. Measuring them is collective, and takes a few linear solves.

    Attributes:
        control: For each entry of x.
        variation: How much the objective changes when the control changes by its typical size.
        constraints: For each entry of c.
    """

    control: Array
    variation: float
    constraints: Array

    @classmethod
    def at_start(cls, point: Point) -> Self:
        """Measure a problem of which nothing is known yet."""
        control = _starting_sizes(point)
        probe = _Probe(point, control * is_free(point.model.bounds))
        constraints = probe.constraint_sizes()
        variation = max(probe.slope_and_curvature()) or 1.0
        return cls(control, variation, np.where(constraints > 0, constraints, 1.0))

    @classmethod
    def of_scaled(cls, point: Point) -> Self:
        """Measure a scaled problem anew. What vanishes at this point keeps a little of its unit."""
        bounds = point.model.bounds
        control = np.maximum(field_sizes(bounds, point.x, is_free(bounds)), 0.1)
        probe = _Probe(point, control * is_free(bounds))
        least = float(np.clip(abs(point.objective), 1e-14, 1e-6))
        variation = max(*probe.slope_and_curvature(along=point.x / control), least)
        return cls(control, variation, np.maximum(probe.constraint_sizes(), 1e-6))

    def objective(self, value: float) -> float:
        """The unit of the objective: its value, if that says anything about its variation."""
        return float(np.clip(abs(value), _NEARLY_ZERO * self.variation, self.variation))


def is_free(bounds: Box) -> Mask:
    """The entries of the control that may change."""
    return bounds.lower < bounds.upper


def is_limited(limits: Box) -> Mask:
    """The constraints that have a limit."""
    return np.isfinite(limits.lower) | np.isfinite(limits.upper)


def field_totals(box: Box, values: Array) -> Array:
    """For each entry, the sum over its field; over all entries if there are no fields."""
    fields = np.zeros(len(values), dtype=int) if box.fields is None else box.fields
    count = int(box.layout.max(1.0 + fields))
    return box.layout.total(np.bincount(fields, values, minlength=count))[fields]


def shares(box: Box, counted: Mask) -> Array:
    """The weights of the counted entries, scaled to sum to one in each field."""
    weights = box.metric.weights * counted
    return weights / np.maximum(field_totals(box, weights), np.finfo(float).tiny)


def field_sizes(box: Box, values: Array, counted: Mask) -> Array:
    """For each entry, the root mean square over its field; its own size if there are no fields."""
    if box.fields is None:
        return np.abs(values)
    return np.sqrt(field_totals(box, shares(box, counted) * np.where(counted, values, 0.0) ** 2))


class _Probe:
    """Derivatives along changes of the control that have a given typical size."""

    def __init__(self, point: Point, sizes: Array) -> None:
        self._point, self._sizes, self._layout = point, sizes, point.model.bounds.layout
        self._weights = np.where(sizes > 0, shares(point.model.bounds, sizes > 0), 1.0)

    def slope_and_curvature(self, along: Array | None = None) -> tuple[float, float]:
        """The objective's steepest slope, and its curvature near that or another direction."""
        lagrangian = self._point.lagrangian(np.zeros_like(self._point.constraints))
        steepest = self._steepest(lagrangian.derivative)
        slope = self._layout.dot(lagrangian.derivative, self._sizes * steepest)
        # A uniform part keeps the direction meaningful where the other is zero or only noise.
        direction = steepest if along is None else self._unit(along)
        change = self._sizes * self._unit(direction + 0.5 * self._unit(np.ones_like(direction)))
        return slope, abs(self._layout.dot(lagrangian.hessian(change), change))

    def constraint_sizes(self) -> Array:
        """The size of each constraint's limit, if that says anything about its variation."""
        limits, values = self._point.model.limits, self._point.constraints
        is_lower = np.abs(values - limits.lower) < np.abs(values - limits.upper)
        limit = np.where(is_limited(limits), np.where(is_lower, limits.lower, limits.upper), 0.0)
        distance = field_sizes(limits, values - limit, is_limited(limits))
        variation = np.maximum(self.constraint_slopes(), distance)
        return np.where(
            limit, np.clip(np.abs(limit), _NEARLY_ZERO * variation, variation), variation
        )

    def constraint_slopes(self) -> Array:
        """How much each constraint changes, to first order."""
        limits, sensitivity = self._point.model.limits, self._point.sensitivity
        if limits.layout.size == 0:
            return limits.layout.zeros()

        def response(direction: Array) -> Array:
            change = sensitivity.jacobian(self._sizes * direction)
            return field_sizes(limits, change, is_limited(limits))

        slopes = response(np.ones_like(self._sizes))
        if limits.fields is None:  # Random directions find the lengths of all rows at once.
            noisy = [response(self._layout.noise(seed)) for seed in range(_NOISE_PROBES)]
            return np.maximum(slopes, np.sqrt(np.mean(np.square(noisy), axis=0)))
        for field in range(int(limits.layout.max(1.0 + limits.fields))):
            is_inside = limits.fields == field
            mean = sensitivity.jacobian_transposed(shares(limits, is_inside & is_limited(limits)))
            slopes = np.maximum(slopes, is_inside * response(self._steepest(mean)))
        return slopes

    def _steepest(self, derivative: Array) -> Array:
        return self._unit(self._sizes * derivative / self._weights)

    def _unit(self, direction: Array) -> Array:
        moving = direction * (self._sizes > 0)
        return moving / (np.sqrt(self._layout.dot(self._weights * moving, moving)) or 1.0)


def _starting_sizes(point: Point) -> Array:
    """The size of the start; where that is zero, of the step that the problem calls for."""
    bounds, layout = point.model.bounds, point.model.bounds.layout
    sizes = field_sizes(bounds, point.x, is_free(bounds))
    is_unknown = (sizes == 0) & is_free(bounds)
    fields = np.zeros(len(sizes), dtype=int) if bounds.fields is None else bounds.fields
    reach = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))
    for field in range(int(layout.max(1.0 + fields[is_unknown]))):
        is_inside = is_unknown & (fields == field)
        if layout.any(is_inside):
            widest = layout.max(reach[is_inside])
            natural = _natural_step(point, is_inside) or (widest if widest < np.inf else 1.0)
            sizes[is_inside] = min(natural, widest)
    return np.where(sizes > 0, sizes, 1.0)


def _natural_step(point: Point, moving: Mask) -> float:
    """How far some entries must move to settle the objective or the constraints; 0 if unknown."""
    probe, limits = _Probe(point, 1.0 * moving), point.model.limits
    slope, curvature = probe.slope_and_curvature()
    value = abs(point.objective)
    # Of the steps to the minimum and to zero, the shorter. Without a slope, the one that doubles f.
    steps = [slope / curvature if curvature else 0.0, value / slope if slope else 0.0]
    for_objective = min((step for step in steps if step), default=0.0)
    if curvature and not slope:
        for_objective = float(np.sqrt(value / curvature))

    slopes, counted = probe.constraint_slopes(), is_limited(limits)
    values = point.constraints

    def step_to_cover(distance: Array) -> float:
        sizes = field_sizes(limits, np.where(counted, distance, 0.0), counted)
        return limits.layout.max(np.divide(sizes, slopes, where=slopes > 0, out=0 * slopes))

    to_feasibility = step_to_cover(values - limits.project(values))
    to_limits = np.minimum(np.abs(values - limits.lower), np.abs(values - limits.upper))
    return max(for_objective, to_feasibility) or step_to_cover(to_limits)
