"""The test that UNBOUNDED stands for: the objective falls all along a feasible ray."""

import numpy as np

from pdeopt.core.point import Point
from pdeopt.core.probe import Probe
from pdeopt.core.verdict.scales import Scales
from pdeopt.core.verdict.trial import tentatively
from pdeopt.linalg.layout import Array

HORIZON = 1e60  # No quantity is this large, in any units.
_STRIDE = 1e3
_ANGLE = 1e-9  # By which the ray may miss a constraint that runs beside it.


def is_unbounded(point: Point, direction: Array, tol: float) -> bool:
    """Follow a ray to the horizon, at a state solve for every three digits. Collective.

    Args:
        point: Where it begins, on a model in the user's units.
        direction: Where it heads.
        tol: The infeasibility that the point may have.
    """
    bounds, limits = point.model.bounds, point.model.limits
    allowed = tol * Scales.at(point, 0 * point.constraints).units.constraints
    if limits.layout.any(np.abs(limits.violation(point.constraints)) > allowed):
        return False
    if not (size := bounds.layout.max(np.abs(direction))):
        return False
    slopes = Probe(point, bounds.sizes(direction, bounds.is_free)).constraint_slopes()
    last, length = point, 1.0
    while last.objective > -(HORIZON**2) and length * size < HORIZON:
        trial = last
        with tentatively():
            trial = last.moved_to(bounds.project(point.x + length * direction))
        violation = np.abs(limits.violation(trial.constraints))
        if limits.layout.any(violation > allowed + _ANGLE * length * slopes):
            return False
        if trial.objective >= last.objective:
            return False
        last, length = trial, _STRIDE * length
    return True
