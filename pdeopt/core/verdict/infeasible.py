"""The test that INFEASIBLE stands for: the point minimises a weighted sum of squared violations."""

from functools import partial

import numpy as np

from pdeopt.core.optimality import DENT, first_order_gain
from pdeopt.core.point import Point
from pdeopt.core.units import Units
from pdeopt.core.verdict.newton import STIFF, NewtonModel, balanced_sizes
from pdeopt.core.verdict.trial import tentatively
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Array

_PRODUCTS = 30
_REACH = 1e10  # In the sizes of a repair. Constraints that are all but parallel meet far away.
_LENGTHS = (1.0, -1.0, 0.25, -0.25, 0.06, -0.06)


def is_infeasible(point: Point, weights: Array, units: Units) -> bool:
    """Whether no step makes a dent in the violation, as multipliers weigh it. Collective.

    Args:
        point: One of a model in the user's units.
        weights: Multipliers of any scale: a local Farkas certificate, if they pass.
        units: Those of the point.
    """
    bounds, limits, values = point.model.bounds, point.model.limits, point.constraints
    gaps = limits.gaps(values, weights)
    weights = np.where(gaps < np.inf, weights, 0.0)
    # A limit that has room to spare counts against the violations.
    pressed = np.where(weights == 0, values, np.where(weights > 0, limits.upper, limits.lower))
    if (total := limits.layout.dot(weights, values - pressed)) <= 0:
        return False
    weights = weights / total
    function = point.lagrangian(weights, weight=0.0)
    if first_order_gain(bounds, point.x, function.derivative, units.control) > DENT:
        return False

    # The control's size may be far less than a repair takes. Newton's step does not depend on it.
    stiffness = np.abs(weights) / np.maximum(gaps, units.constraints / STIFF**2)
    # The certificate's own terms cancel, so the sizes come from weights that do not.
    uneven = point.lagrangian(weights * (1 + np.tanh(limits.layout.noise()) / 2), weight=0.0)
    hessian = partial(uneven.penalised_hessian, stiffness=stiffness)
    sizes, _ = balanced_sizes(point, uneven.derivative, hessian, units.control, variation=1.0)
    model = NewtonModel(point, function, _REACH * sizes, 1.0)
    step = model.minimise(-function.derivative, stiffness, goal=DENT**2, products=_PRODUCTS)
    if step.stop is Stop.NEGATIVE_CURVATURE:
        return not _has_dent(point, stiffness, step.x / _REACH)
    if abs(bounds.layout.dot(function.derivative, step.x)) > DENT:
        return False

    # A symmetry may hide from the gradient that this is a saddle point.
    noise = bounds.layout.noise() * np.sqrt(bounds.shares(sizes > 0)) / np.where(sizes, sizes, 1.0)
    bend = model.minimise(noise / _REACH**3, stiffness, goal=0.0, products=_PRODUCTS)
    return not (
        bend.stop is Stop.NEGATIVE_CURVATURE and _has_dent(point, stiffness, bend.x / _REACH)
    )


def _has_dent(point: Point, stiffness: Array, direction: Array) -> bool:
    """Whether some step along a direction lowers the true sum of squares."""
    bounds, limits = point.model.bounds, point.model.limits

    def squares(at: Point) -> float:
        return limits.layout.dot(stiffness, limits.violation(at.constraints) ** 2)

    for length in _LENGTHS:
        with tentatively():
            trial = point.moved_to(bounds.project(point.x + length * direction))
            if squares(trial) < (1 - DENT) * squares(point):
                return True
    return False
