"""When a method has to start again in new units, and in which.

A method's margins, radii and thresholds suit values of order one. So it starts again when the
control has outgrown its units, and when the test of optimality shows that they are far too coarse.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.coupling.units import starting_units
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.judge import Examination

_OUTGROWN = 10.0
_COARSE = 1e-4  # The share of its unit that the objective's variation may shrink to.
_OTHER = 30.0  # Units differ if one is this many times the other.
_STEP = 0.1  # Newton's step, in units that are chosen to suit it.


@dataclass(frozen=True)
class Start:
    """A point of the user's model, and the units to work in from there."""

    point: Point
    units: Units

    @classmethod
    def at(cls, point: Point, control: Array | None = None) -> Self:
        """Measure the units, for these sizes of the control if any. Collective."""
        return cls(point, starting_units(point, control))


def has_outgrown(point: Point, origin: Array) -> bool:
    """Whether a scaled control has grown far beyond its unit since an origin. Collective."""
    bounds = point.model.bounds
    size, way = (bounds.sizes(each, bounds.is_free) for each in (point.x, point.x - origin))
    return bounds.layout.any((size > _OUTGROWN) & (way > _OUTGROWN - 1))


def grown(point: Point, earlier: Units) -> Start:
    """The start at a point of the user's model whose control has outgrown its units."""
    bounds = point.model.bounds
    return Start.at(point, np.maximum(earlier.control, bounds.sizes(point.x, bounds.is_free)))


def refined(model: ScaledModel, seen: Examination, tol: float, *, is_stuck: bool) -> Start | None:
    """A start in units that suit a failed examination, if they differ much. Collective.

    Args:
        model: In the present units.
        seen: The examination.
        tol: The tolerance.
        is_stuck: Whether the method has ceased to make progress.
    """
    found, present = seen.optimality, model.original_units
    if found.residuals.decrement > tol:
        start = _around_newton_step(seen, present)
        if start and (is_stuck or _is_much(model, start.units.control / present.control)):
            return start if _differ(model, start.units) else None
    if not (is_stuck or 0 < found.units.variation < _COARSE * present.variation):
        return None
    start = Start.at(seen.point)
    if is_stuck:
        return start if _differ(model, start.units) else None
    return start if start.units.variation < _COARSE**0.5 * present.variation else None


def _around_newton_step(seen: Examination, present: Units) -> Start | None:
    """Units in which that step is of a fair length: finer or coarser than the control's size."""
    bounds, newton = seen.point.model.bounds, seen.optimality.newton
    assert newton is not None
    free, own = bounds.is_free, seen.optimality.units.control
    steps = bounds.sizes(newton.step, free) / _STEP
    length = bounds.layout.max(steps[free] / newton.sizes[free])
    if length < 100 * EPSILON:
        return None
    sizes = np.minimum(length * newton.sizes, np.maximum(own, steps))
    return Start.at(seen.point, np.where(free & (sizes > 0), sizes, present.control))


def _differ(model: ScaledModel, units: Units) -> bool:
    ratios = model.scale_units(units)
    is_other = max(ratios.variation, 1 / ratios.variation) > _OTHER
    return is_other or _is_much(model, np.maximum(ratios.control, 1 / ratios.control))


def _is_much(model: ScaledModel, ratios: Array) -> bool:
    return model.bounds.layout.any(ratios[model.bounds.is_free] > _OTHER)
