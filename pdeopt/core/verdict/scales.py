"""What the residuals at a point are held against."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.probe import Probe
from pdeopt.core.rounding import ASSEMBLY_NOISE
from pdeopt.core.units import NEARLY_ZERO, Units
from pdeopt.core.vanishing import vanishing_rows
from pdeopt.linalg.layout import EPSILON, Array

# A change of the control or the state by the share ASSEMBLY_NOISE counts as none, at the default
# tolerance. An objective that a change by this share would cancel counts as zero.
_ZERO = 1e-10
_TOL = 1e-6


@dataclass(frozen=True)
class Scales:
    """Sizes measured at one point. Collective.

    Attributes:
        units: Those of the first-order residuals. The control's size is zero where it is zero.
        objective: What a Newton step's gain is a share of. Unlike `units.objective`, it does not
            grow with the curvature of the stiffest direction.
        objective_if_zero: The same, but larger if the objective counts as zero.
        variation: The objective's own, before `units.variation` allows for noise.
        noise: The change of the objective that the state's rounding error may cause.
    """

    units: Units
    objective: float
    objective_if_zero: float
    variation: float
    noise: float

    @property
    def is_zero(self) -> bool:
        """Whether the objective counts as zero."""
        return self.objective_if_zero > self.objective

    @classmethod
    def at(cls, point: Point, multipliers: Array) -> Self:
        """Measure them, in a few linear solves."""
        bounds, limits, value = point.model.bounds, point.model.limits, abs(point.objective)
        probe = Probe(point, bounds.sizes(point.x, bounds.is_free) * bounds.is_free)
        slopes, (slope, curvature) = probe.constraint_slopes(), _variation(probe, point.plain)
        # Multipliers can be huge and cancel, so they set the scale only where nothing else does:
        # for the least of a maximum, say, when that is zero.
        if not (slope or curvature) and limits.layout.any(multipliers != 0):
            slope = limits.layout.dot(np.abs(multipliers), slopes)
            _, curvature = _variation(probe, point.lagrangian(multipliers))
        slope_by_state, curvature_by_state = _through_state(point)

        def change(share: float) -> float:
            return share * slope + share**2 * curvature

        noise = (ASSEMBLY_NOISE * slope_by_state + ASSEMBLY_NOISE**2 * curvature_by_state) / _TOL
        variation = max(slope, curvature, noise / NEARLY_ZERO if value < noise else noise)
        units = Units(probe.sizes, variation, entry_units(point, slopes), slopes)
        objective = max(
            min(value, variation), EPSILON * value, change(ASSEMBLY_NOISE) / _TOL, noise
        )
        if_zero = change(_ZERO) / _TOL if value <= change(_ZERO) else 0.0
        return cls(units, objective, max(objective, if_zero), max(slope, curvature), _TOL * noise)


def first_order_units(point: Point, units: Units) -> Units:
    """The units, with a size of one if the whole control is zero and so has none."""
    bounds = point.model.bounds
    if bounds.layout.any(units.control > 0):
        return units
    probe = Probe(point, 1.0 * bounds.is_free)
    variation = max(*_variation(probe, point.plain), units.variation)
    return replace(units, control=probe.sizes, variation=variation)


def _variation(probe: Probe, function: Lagrangian) -> tuple[float, float]:
    """The slope and the curvature.

    A second direction is tried if the first is straight, or if the value is all but zero. Then the
    curvature alone sets the scale, and the stiffest direction has the most rounding error.
    """
    slope, curvature = probe.slope(function), probe.curvature(function, along=probe.point.x)
    value = abs(probe.point.objective)
    if curvature <= max(slope, value) or value < ASSEMBLY_NOISE * curvature:
        bounds = probe.point.model.bounds
        along = probe.sizes * bounds.layout.noise() if bounds.fields is None else None
        curvature = max(curvature, probe.curvature(function, along))
    return slope, curvature


def _through_state(point: Point) -> tuple[float, float]:
    """The objective's slope and curvature in a change of the state by its own size. No solve."""
    layout, u = point.model.bounds.layout, point.u
    if not layout.any(len(u) > 0):
        return 0.0, 0.0
    _, by_u = point.plain.second_partials(np.zeros_like(point.x), u)
    return abs(layout.dot(point.sensitivity.partials.objective_u, u)), abs(layout.dot(by_u, u))


def entry_units(point: Point, slopes: Array) -> Array:
    """For each entry of c, its own limit, as far as that says anything about its variation."""
    limits, values, partials = point.model.limits, point.constraints, point.sensitivity.partials
    nearest = limits.nearest(values)
    terms = np.abs(partials.constraints_x @ point.x) + np.abs(partials.constraints_u @ point.u)
    variation = np.maximum(slopes, np.abs(values - nearest))
    least, most = ASSEMBLY_NOISE / _TOL * slopes, np.maximum(variation, _TOL * np.abs(nearest))
    own = np.clip(np.abs(nearest), least, most)
    # A limit that is a Function or a Constant has gone into c, and left a limit of zero. Where the
    # constraint is active, its other terms are as large as that limit.
    # A vanishing constraint hides no limit, and its terms are small in a void on purpose.
    is_moved = limits.is_free & (limits.fields is not None) & ~vanishing_rows(point.model)
    moved = np.clip(np.maximum(terms, np.abs(values)), NEARLY_ZERO * variation, variation)
    of_zero = np.maximum(np.where(is_moved, moved, variation), ASSEMBLY_NOISE / _TOL * terms)
    units = np.where(np.abs(nearest) > ASSEMBLY_NOISE * slopes, own, of_zero)
    return np.where(units > 0, units, 1.0)
