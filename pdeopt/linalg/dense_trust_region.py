"""The trust-region subproblem in a few variables."""

import numpy as np
import scipy.optimize

from pdeopt.linalg.layout import Array


def minimise_in_ball(hessian: Array, gradient: Array, radius: float) -> Array:
    """The global minimiser of gᵀp + ½ pᵀH p for ‖p‖ ≤ radius, where H may be indefinite.

    It solves the secular equation of Moré and Sorensen, "Computing a trust region step".
    """
    if not len(gradient):
        return gradient
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, least = axes.T @ gradient, curvatures[0]
    gaps = curvatures - min(least, 0.0)

    def step(shift: float) -> Array:
        return -slopes / (gaps + shift)

    largest = float(np.linalg.norm(slopes)) / radius
    smallest = 1e-18 * largest + 1e-300
    if np.linalg.norm(step(smallest)) > radius:
        limits = np.log(smallest), np.log(2 * largest)
        root = scipy.optimize.brentq(lambda t: np.linalg.norm(step(np.exp(t))) - radius, *limits)
        return axes @ step(np.exp(root))
    inside = step(smallest)
    if least < -1e-14 * curvatures[-1]:  # The hard case: the gradient has no part along that axis.
        inside[0] = np.copysign(
            max(radius**2 - float(inside[1:] @ inside[1:]), 0.0) ** 0.5, inside[0]
        )
    return axes @ inside
