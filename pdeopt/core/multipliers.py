"""Least-squares multipliers, for a point that no method has supplied with any."""

import numpy as np

from pdeopt.core.point import Point
from pdeopt.linalg.cg import Ball, steihaug
from pdeopt.linalg.layout import Array

_ACTIVE = 1e-6  # The distance within which a value of order one is on its limit.
_PRODUCTS = 20


def least_squares_multipliers(point: Point, guess: Array) -> Array:
    """Those of the active constraints that leave the least gradient, on a scaled model. Collective.

    It takes two linear solves for each active constraint, or for twenty if there are more.
    """
    bounds, limits, sensitivity = point.model.bounds, point.model.limits, point.sensitivity
    is_active = limits.gaps(point.constraints, guess) <= _ACTIVE
    guess = guess * is_active
    derivative = point.lagrangian(guess).derivative
    is_inside = np.abs(point.x - bounds.nearest(point.x)) > _ACTIVE
    weights = (bounds.is_free & (is_inside | ~bounds.is_limited)) / bounds.metric.weights

    def projected(dual: Array) -> Array:
        return is_active * sensitivity.jacobian(weights * dual)

    change = steihaug(
        lambda multipliers: projected(sensitivity.jacobian_transposed(multipliers)),
        -projected(derivative),
        preconditioner=lambda values: limits.metric @ values,
        ball=Ball(limits.metric, 1e50),
        tolerance=1e-12,
        max_iterations=min(_PRODUCTS, int(limits.layout.sum(is_active)) + 1),
    )
    improved = guess + change.x
    return improved * (~limits.is_free | (improved * guess > 0))
