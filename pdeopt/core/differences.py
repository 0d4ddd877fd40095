"""Derivatives by differences, for models that offer none."""

from collections.abc import Callable

import numpy as np

from pdeopt.core.box import Box
from pdeopt.linalg.layout import EPSILON, Apply, Array

type Gradient = Callable[[Array, Array], tuple[Array, Array]]


class Differences:
    """Differences a Lagrangian's partial derivatives, as in Dener's equation 2.23. Collective.

    A step is a fixed share of the largest values seen so far, so it suits any units, and stays
    clear of rounding error when the solution is zero. It never leaves the bounds.
    """

    def __init__(self, bounds: Box, start: Array, share: float = EPSILON**0.5) -> None:
        self._bounds, self._share = bounds, share
        self._has_own_size = (start != 0) & (bounds.fields is None)
        self._largest_x, self._largest_u = np.abs(start), 0.0

    def at(self, gradient: Gradient, x: Array, u: Array) -> Gradient:
        """The product of the gradient's derivative at (x, u) with a change (dx, du)."""
        layout = self._bounds.layout
        self._largest_x = np.maximum(self._largest_x, np.abs(x))
        self._largest_u = size_u = layout.max(np.abs(u), initial=self._largest_u)
        common = layout.max(self._largest_x[~self._has_own_size]) or 1.0
        size_x = np.where(self._has_own_size, self._largest_x, common)
        here = np.concatenate(gradient(x, u))

        def quotient(dx: Array, du: Array, step: float) -> Array:
            moved = self._bounds.project(x + step * dx)
            return (np.concatenate(gradient(moved, u + step * du)) - here) / step

        def product(dx: Array, du: Array) -> tuple[Array, Array]:
            length = layout.max(np.abs(dx) / size_x)
            length = max(length, layout.max(np.abs(du)) / (size_u or np.inf)) or layout.max(
                np.abs(du)
            )
            step = self._share / (length or 1.0)
            is_blocked = self._bounds.project(x + step * dx) != x + step * dx
            result = quotient(dx * ~is_blocked, du, step)
            if layout.any(is_blocked):
                result += quotient(dx * is_blocked, 0 * du, -step)
            return result[: len(x)], result[len(x) :]

        return product


def jacobian_by_differences(function: Apply, x: Array, start: Array, bounds: Box) -> Array:
    """A dense Jacobian on one rank, to second order, from values within the bounds."""
    sizes = np.where(start != 0, np.maximum(np.abs(x), np.abs(start)), np.maximum(np.abs(x), 1.0))
    steps, here = bounds.inward(x, 2 * EPSILON ** (1 / 3) * sizes) / 2, function(x)
    jacobian = np.zeros((len(here), len(x)))
    for entry in np.flatnonzero(steps):
        step = steps * (np.arange(len(x)) == entry)
        near, far = function(x + step), function(bounds.project(x + 2 * step))
        jacobian[:, entry] = (4 * near - 3 * here - far) / (2 * steps[entry])
    return jacobian
