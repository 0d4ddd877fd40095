"""Conjugate gradients within a trust region."""

from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Metric


@dataclass(frozen=True)
class Ball:
    """The vectors x with ‖offset + x‖ ≤ radius. The zero vector is one of them."""

    metric: Metric
    radius: float
    offset: Array | float = 0.0

    def reach(self, x: Array, direction: Array) -> float:
        """The τ ≥ 0 that puts x + τ direction on the boundary. Collective."""
        position, dual = self.offset + x, self.metric @ direction
        products = [dual @ direction, dual @ position, position @ (self.metric @ position)]
        a, b, squared = self.metric.layout.total(products)
        room = max(self.radius**2 - squared, 0.0)
        root = np.sqrt(b**2 + a * room)
        return float(room / (b + root) if b > 0 else (root - b) / a)


@dataclass(frozen=True)
class CGSolution:
    """An approximate minimiser, and the last search direction."""

    x: Array
    direction: Array
    iterations: int
    stop: Stop


def steihaug(
    operator: Apply,
    rhs: Array,
    *,
    preconditioner: Apply,
    ball: Ball,
    tolerance: float,
    max_iterations: int,
    least_gain: float = 0.0,
) -> CGSolution:
    """Minimise ½ xᵀA x − bᵀx over a ball, for a symmetric A. Collective.

    A direction that leaves the ball, or has negative curvature, is followed to the boundary. See
    Steihaug, "The conjugate gradient method and trust regions in large scale optimization".

    Args:
        operator: Gives the dual vector A v.
        rhs: The dual vector b.
        preconditioner: Maps dual vectors to primal ones. If it is only semidefinite, the search
            keeps to its range.
        ball: The trust region.
        tolerance: The relative residual to reach, in the preconditioner's norm.
        max_iterations: The most products with A.
        least_gain: Stop once an iteration gains less than this share of the best one's gain.
    """
    dot = ball.metric.layout.dot
    x, residual, direction = np.zeros_like(rhs), rhs, preconditioner(rhs)
    squared = dot(residual, direction)
    goal, best_gain, iterations = tolerance**2 * squared, 0.0, 0
    while squared > max(goal, 0.0):
        if iterations == max_iterations:
            return CGSolution(x, direction, iterations, Stop.ITERATION_LIMIT)
        image, iterations = operator(direction), iterations + 1
        curvature, reach = dot(image, direction), ball.reach(x, direction)
        if squared >= reach * curvature:
            stop = Stop.BOUNDARY if curvature > 0 else Stop.NEGATIVE_CURVATURE
            return CGSolution(x + reach * direction, direction, iterations, stop)

        length = squared / curvature
        x, residual = x + length * direction, residual - length * image
        best_gain = max(best_gain, length * squared)
        if length * squared < least_gain * best_gain:
            return CGSolution(x, direction, iterations, Stop.STAGNATED)
        steepest, previous = preconditioner(residual), squared
        squared = dot(residual, steepest)
        direction = steepest + squared / previous * direction
    return CGSolution(x, direction, iterations, Stop.CONVERGED)
