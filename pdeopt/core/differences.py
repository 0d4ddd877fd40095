"""Derivatives by differences, for models that offer none.

Steps follow from the function and the point, so that neither a start of 1e-16 nor one of 1e12
spoils the derivatives at the end of a run.
"""

from collections.abc import Callable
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
    """Derivatives, and bounds on their errors."""

    values: Array
    errors: Array


def jacobian_by_differences(function: Apply, x: Array, bounds: Box) -> Estimate:
    """A dense Jacobian on one rank, from values within the bounds."""
    here = function(x)
    values, errors = np.zeros((2, len(here), len(x)))
    for entry in np.flatnonzero(bounds.is_free):
        values[:, entry], errors[:, entry] = _column(function, x, here, bounds, entry)
    return Estimate(values, errors)


def _column(function: Apply, x: Array, here: Array, bounds: Box, entry: int) -> Estimate:
    """Seek the step at which rounding and truncation together are least, for each row.

    The idea is that of Gill, Murray, Saunders and Wright, "Computing forward-difference intervals
    for numerical optimization". Three values give a third-order formula, and an error estimate.
    """
    size, longest = abs(x[entry]), max(np.abs(x).max(), 1.0)
    length, heading = _FIRST_STEP * (size or 1.0), 0
    best, is_seen = Estimate(0 * here, np.full_like(here, np.inf)), np.zeros(len(here), bool)
    for _ in range(_MOST_RUNGS):
        step = np.zeros_like(x)
        step[entry] = bounds.inward(x, np.full_like(x, 3 * length))[entry] / 3
        if not (h := (x + step)[entry] - x[entry]):
            break
        step[entry] = h
        samples = [here, *(function(bounds.project(x + n * step)) for n in (1, 2, 3))]
        if heading > 0 and not np.isfinite(samples).all():
            break
        with np.errstate(invalid="ignore"):
            first, second, third = (np.diff(samples, n, axis=0)[0] for n in (1, 2, 3))
            slope = (first - second / 2 + third / 3) / h
            rounding = 2 * EPSILON * np.abs(samples).max(axis=0) / abs(h)
            truncation = np.abs(third / (3 * h))
        error = rounding + truncation
        is_seen |= np.any(np.array(samples) != here, axis=0)
        # No change says little about the slope, until a longer step has shown none either.
        is_better = ~(error >= best.errors) | ~is_seen | (best.errors == 0)
        has_gained = np.any(is_better & ~(error > best.errors / 2)) or not np.isfinite(error).all()
        is_better |= np.isnan(best.errors)
        best = Estimate(*np.where(is_better, (slope, error), best))

        is_rough = is_seen & ~(
            best.errors <= _ACCURATE * (np.abs(slope) + np.abs(second / h) * 1e3)
        )
        is_hidden = ~is_seen & (length < _FIRST_STEP * longest / _RUNG or not is_seen.any())
        if not (is_hidden.any() or (is_rough.any() and has_gained)):
            break
        heading = heading or (-1 if np.any(is_rough & ~(truncation <= 2 * rounding)) else 1)
        if heading > 0 and (3 * length >= longest or abs(h) < length / 2):
            break
        length = min(length * (_RUNG if is_seen.all() else _LEAP) ** heading, longest / 3)
    return Estimate(best.values, np.where(is_seen, best.errors, 0.0))
