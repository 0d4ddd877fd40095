"""Steihaug and Toint's conjugate gradients, on a null space that is known only roughly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.cg import Ball
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Apply, Array

type Projection = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Tangent:
    """A step t̃, and the decrease that it promises."""

    step: Array
    reduction: float = 0.0


@dataclass(frozen=True)
class Search:
    """The last and the first iterate, the last direction, and why they ended."""

    last: Tangent
    cauchy: Tangent
    direction: Array
    iterations: int
    stop: Stop


def projected_cg(
    hessian: Apply,
    gradient: Array,
    *,
    project: Projection,
    ball: Ball,
    tolerance: float,
    max_iterations: int,
) -> Search:
    """Minimise gᵀt + ½ tᵀH t over a ball within a null space. Collective.

    Inexact projections break the short recurrence, so each direction is made conjugate to all the
    earlier ones. One that leaves the ball, or has negative curvature, is followed downhill to the
    boundary.

    Args:
        hessian: Gives the dual vector H v.
        gradient: The dual vector g.
        project: From a dual vector r, gives its projection z onto the null space, and r without
            the part that the constraints bear.
        ball: The trust region.
        tolerance: The share of the first projection's length to reach.
        max_iterations: The most products with H.
    """
    layout = ball.metric.layout
    last = cauchy = Tangent(np.zeros_like(gradient))
    residual, direction, overlaps = gradient, last.step, _Overlaps(ball)
    conjugate: list[tuple[Array, Array]] = []  # Each p, and H p / pᵀH p.
    while True:
        count = len(conjugate)
        if count == max_iterations:
            return Search(last, cauchy, direction, count, Stop.ITERATION_LIMIT)
        projection, residual = project(residual)
        length = np.sqrt(max(layout.dot(residual, projection), 0.0))
        if count == 0:
            goal = tolerance * length
        if length <= goal:
            return Search(last, cauchy, direction, count, Stop.CONVERGED)
        if not overlaps.admit(projection / length, residual / length):
            return Search(last, cauchy, direction, count, Stop.STAGNATED)

        direction = -projection
        shares = layout.total([image @ direction for _, image in conjugate])
        for share, (earlier, _) in zip(shares, conjugate, strict=True):
            direction = direction - share * earlier
        slope = layout.dot(residual, direction)
        if abs(slope) < 1e-12 * length * ball.metric.norm(direction):
            return Search(last, cauchy, direction, count, Stop.STAGNATED)
        direction, slope = -np.sign(slope) * direction, -abs(slope)
        image = hessian(direction)
        curvature, reach = layout.dot(image, direction), ball.reach(last.step, direction)
        is_inside = -slope < reach * curvature
        share = -slope / curvature if is_inside else reach
        reduction = last.reduction - share * (slope + share * curvature / 2)
        last = Tangent(last.step + share * direction, reduction)
        cauchy = cauchy if count else last
        if not is_inside:
            stop = Stop.BOUNDARY if curvature > 0 else Stop.NEGATIVE_CURVATURE
            return Search(last, cauchy, direction, count + 1, stop)
        residual = residual + share * image
        conjugate.append((direction, image / curvature))


class _Overlaps:
    """The matrix T of the projections with the residuals, which is I if they are exact."""

    def __init__(self, ball: Ball) -> None:
        self._layout = ball.metric.layout
        self._pairs: list[tuple[Array, Array]] = []
        self._matrix = np.zeros((0, 0))

    def admit(self, projection: Array, residual: Array) -> bool:
        """Add a pair. False if the residuals have ceased to be those of a nearby problem."""
        self._pairs.append((projection, residual))
        self._matrix = matrix = np.pad(self._matrix, (0, 1))
        products = [(projection @ r, z @ residual) for z, r in self._pairs]
        matrix[-1], matrix[:, -1] = self._layout.total(products).T
        identity = np.eye(len(matrix))
        return bool(
            np.linalg.norm(matrix - identity, 1) < 0.5
            or np.linalg.norm(np.linalg.pinv(matrix, rcond=0) - identity, 1) <= 1
        )
