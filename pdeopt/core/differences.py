"""Derivatives by differences, for models that offer none.

Steps follow from the function and the point, so that neither a start of 1e-16 nor one of 1e12
spoils the derivatives at the end of a run.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pdeopt.core.box import Box
from pdeopt.linalg.layout import EPSILON, Apply, Array

type Gradient = Callable[[Array, Array], tuple[Array, Array]]

_VISIBLE = 1e4 * EPSILON  # A smaller relative change is mostly rounding error.
_FIRST_STEP = EPSILON ** (1 / 3)
_ACCURATE = 1e-9
_RUNG, _LEAP = 30.0, 1e4  # Ratios of two steps: in a search, and where nothing was seen.
_MOST_RUNGS = 12
_WIDER = 4.0  # A second difference is best at a longer step.


class Differences:
    """Differences a Lagrangian's partial derivatives, as in Dener's equation 2.23. Collective.

    A step is a fixed share of the control and the state, or longer if that changes nothing. It
    never leaves the bounds.
    """

    def __init__(self, bounds: Box, start: Array, share: float = EPSILON**0.5) -> None:
        self._bounds, self._share = bounds, share
        self._has_own_size = (start != 0) & (bounds.fields is None)
        self._largest_x = np.abs(start)

    def at(self, gradient: Gradient, x: Array, u: Array) -> Gradient:
        """The product of the gradient's derivative at (x, u) with a change (dx, du)."""
        layout = self._bounds.layout
        self._largest_x = np.maximum(self._largest_x, np.abs(x))
        size_u, largest = layout.max(np.abs(u)), layout.max(np.abs(x)) or 1.0
        # An entry that passes through zero keeps the size that it has had.
        common = min(layout.max(self._largest_x[~self._has_own_size]), largest) or 1.0
        size_x = np.where(self._has_own_size, np.minimum(self._largest_x, largest), common)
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
            longest = self._share * max(largest, 1.0) / (layout.max(np.abs(dx)) or np.inf)
            while True:
                is_blocked = self._bounds.project(x + step * dx) != x + step * dx
                result = quotient(dx * ~is_blocked, du, step)
                if layout.any(is_blocked):
                    result += quotient(dx * is_blocked, 0 * du, -step)
                if step >= longest or layout.any(step * np.abs(result) > _VISIBLE * np.abs(here)):
                    return result[: len(x)], result[len(x) :]
                step = min(_LEAP * step, longest)

        return product


class Estimate(NamedTuple):
    """Derivatives, with bounds on their errors and the steps that gave them."""

    values: Array
    errors: Array
    steps: Array


def jacobian_by_differences(function: Apply, x: Array, bounds: Box) -> Estimate:
    """A dense Jacobian on one rank, from values within the bounds."""
    here = function(x)
    columns = np.zeros((3, len(here), len(x)))
    for entry in np.flatnonzero(bounds.is_free).tolist():
        columns[..., entry] = _best_column(function, x, here, bounds, entry)
    return Estimate(*columns)


def hessian_by_differences(function: Apply, x: Array, bounds: Box) -> Array:
    """That of a function with one value, at the steps that suit its gradient."""
    lengths = np.abs(jacobian_by_differences(function, x, bounds).steps[0])
    steps = (x + bounds.inward(x, 2 * _WIDER * lengths) / 2) - x
    moves, hessian = np.diag(steps), np.zeros((len(x), len(x)))
    here, *once = (function(bounds.project(x + move))[0] for move in (0 * x, *moves))
    for i, j in combinations_with_replacement(np.flatnonzero(steps), 2):
        change = function(bounds.project(x + moves[i] + moves[j]))[0] - once[i] - once[j] + here
        if abs(change) > 8 * EPSILON * abs(here):
            hessian[i, j] = hessian[j, i] = change / steps[i] / steps[j]
    return hessian


def _best_column(function: Apply, x: Array, here: Array, bounds: Box, entry: int) -> Estimate:
    """Seek the step at which rounding and truncation together are least, for each row.

    The idea is that of Gill, Murray, Saunders and Wright, "Computing forward-difference intervals
    for numerical optimization". A row that no step changes has the derivative zero.
    """
    longest = max(np.abs(x).max(), 1.0) / 3
    length = first_length = _FIRST_STEP * (abs(x[entry]) or 1.0)
    heading = 0
    best, is_seen = (
        Estimate(0 * here, np.full_like(here, np.inf), 0 * here),
        np.zeros(len(here), bool),
    )
    for _ in range(_MOST_RUNGS):
        stencil = _Stencil(function, x, here, bounds, entry, length)
        if not stencil.step or (heading > 0 and not stencil.is_finite):
            break
        # Cancellation can hide a slope from short steps. A distant feature is no slope, though.
        found = stencil.estimate
        errors = np.where(
            ~is_seen & (10 * found.errors < np.abs(found.values)), np.inf, best.errors
        )
        has_gained = np.any(found.errors < errors / 2) or not stencil.is_finite
        is_better = found.errors <= errors
        best = Estimate(*np.where(is_better, found, best))
        is_seen = is_seen | (is_better & stencil.is_seen)

        is_rough = is_seen & (best.errors > _ACCURATE * stencil.scale)
        is_hidden = not is_seen.any() or (
            not is_seen.all() and _RUNG * length < _FIRST_STEP * longest
        )
        if not (is_hidden or (is_rough.any() and has_gained)):
            break
        heading = heading or (-1 if np.any(is_rough & stencil.is_too_long) else 1)
        if heading > 0 and (length >= longest or abs(stencil.step) < length / 2):
            break
        length = min(length * (_LEAP if is_hidden else _RUNG) ** heading, longest)
    return Estimate(*np.where(is_seen, best, [[0.0], [0.0], [first_length]]))


class _Stencil:
    """Three equal steps to one side: a third-order formula, and an estimate of its error.

    Attributes:
        scale: What that error should be small beside: the slope, or its change over many steps.
    """

    def __init__(
        self, function: Apply, x: Array, here: Array, bounds: Box, entry: int, length: float
    ) -> None:
        axis = np.arange(len(x)) == entry
        self.step = step = (x + bounds.inward(x, 3 * length * axis) / 3)[entry] - x[entry]
        if not step:
            return
        values = np.array(
            [here, *(function(bounds.project(x + n * step * axis)) for n in (1, 2, 3))]
        )
        self.is_finite, self.is_seen = np.isfinite(values).all(), np.any(values != here, axis=0)
        with np.errstate(invalid="ignore"):
            first, second, third = (np.diff(values, n, axis=0)[0] / step for n in (1, 2, 3))
            slope = first - second / 2 + third / 3
            rounding, truncation = (
                2 * EPSILON * np.abs(values).max(axis=0) / abs(step),
                abs(third) / 3,
            )
        errors = np.nan_to_num(rounding + truncation, nan=np.inf, posinf=np.inf)
        self.estimate = Estimate(slope, errors, np.full_like(here, step))
        self.scale = np.nan_to_num(np.abs(slope) + 1e3 * np.abs(second), posinf=0.0)
        self.is_too_long = ~(truncation <= 2 * rounding) | (errors == np.inf)
