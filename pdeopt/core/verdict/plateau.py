"""Where the gradient is lost in rounding, tell a minimum from a plateau by values alone."""

import numpy as np

from pdeopt.core.point import Point
from pdeopt.core.verdict.scales import Scales
from pdeopt.core.verdict.trial import tentatively
from pdeopt.linalg.layout import EPSILON, Array

_NEAR, _FAR = (1e-6, 1e-3, 0.1), (0.25, 0.5, 0.9, 10.0)  # Shares of the control's size.
_WITHOUT_SIZE = (1e-12, 1e-6, 1.0, 1e6)


def is_on_plateau(point: Point, scales: Scales) -> bool:
    """Whether the gradient vanishes through underflow or rounding, for all one can see. Collective.

    A minimum has a rise on both sides. An objective that is zero, or that of a problem which only
    asks for feasibility, may be level too, provided that no lower value is in sight.
    """
    bounds, layout = point.model.bounds, point.model.bounds.layout
    has_size = layout.any(point.x[bounds.is_free] != 0)
    is_faint = has_size and scales.variation < scales.units.variation
    is_faint = is_faint and abs(point.objective) > scales.noise
    is_zero = not layout.any(point.plain.derivative[bounds.is_free] != 0)
    if not (is_zero or is_faint) or not layout.any(bounds.is_free):
        return False
    noise = max(4 * EPSILON * abs(point.objective), scales.noise)
    direction = bounds.is_free * (point.x if has_size else 1.0)
    near = _NEAR if has_size else _WITHOUT_SIZE
    slopes = [_first_change(point, sign * direction, near, noise) for sign in (-1, 1)]
    if min(slopes) != 0:
        return min(slopes) < 0
    if point.objective != 0 and not point.model.limits.limited_count:
        return True
    return any(_first_change(point, sign * direction, _FAR, noise) < 0 for sign in (-1, 1))


def _first_change(
    point: Point, direction: Array, lengths: tuple[float, ...], noise: float
) -> float:
    """The first change of the objective that ever longer steps show. A limit counts as a rise."""
    bounds, limits = point.model.bounds, point.model.limits
    violation = np.abs(limits.violation(point.constraints))
    for length in lengths:
        x = bounds.project(point.x + length * direction)
        if not bounds.layout.any(x != point.x):
            return np.inf
        with tentatively():
            trial = point.moved_to(x)
            if limits.layout.any(np.abs(limits.violation(trial.constraints)) > violation):
                return np.inf
            if abs(change := trial.objective - point.objective) > noise:
                return change
    return 0.0
