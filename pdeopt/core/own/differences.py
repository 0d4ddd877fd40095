"""Derivatives by differences, for models that offer none.

Steps follow from the function and the point, so that neither a start of 1e-16 nor one of 1e12
spoils the derivatives at the end of a run.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pdeopt.core.box import Box
from pdeopt.linalg.layout import EPSILON, Apply, Array, Mask

type Gradient = Callable[[Array, Array], tuple[Array, Array]]

_VISIBLE = 1e4 * EPSILON  # A smaller relative change is mostly rounding error.
_FIRST_STEP = EPSILON ** (1 / 3)
_ACCURATE = 1e-9
_RUNG, _LEAP = 30.0, 1e4  # Ratios of two steps: in a search, and where nothing was seen.
_MOST_RUNGS = 6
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
    stencil = partial(_Stencil, function, x, here, bounds, entry)
    longest = max(np.abs(x).max(), 1.0) / 3
    first = stencil(_FIRST_STEP * (abs(x[entry]) or 1.0))
    best = _Best(first)
    # Noise within the function looks like truncation, so longer steps have their turn as well.
    latest, has_gained = first, True
    while np.any(best.is_rough & latest.is_too_long) and has_gained and best.rungs < _MOST_RUNGS:
        latest = stencil(latest.length / _RUNG)
        has_gained = best.take(latest) or bool(np.any(best.is_wild))
    latest, has_gained = first, best.rungs <= 1 or bool(np.any(best.is_wild))
    while latest.length < longest and abs(latest.step) > latest.length / 2:
        is_short = _RUNG * latest.length < _FIRST_STEP * longest
        is_hidden = not best.is_seen.any() or (is_short and not best.is_seen.all())
        if not (is_hidden or (has_gained and best.is_rough.any())) or best.rungs > 2 * _MOST_RUNGS:
            break
        latest = stencil(min(latest.length * (_LEAP if is_hidden else _RUNG), longest))
        has_gained = best.take(latest)
    return Estimate(*np.where(best.is_seen, best.estimate, [[0.0], [0.0], [first.length]]))


class _Stencil:
    """Three equal steps to one side: a third-order formula, and an estimate of its error.

    Attributes:
        is_seen: For each row, whether the steps change it.
        is_wild: Whether its differences fail to shrink with their order, so that they say nothing.
        is_too_long: Whether truncation outweighs rounding.
        scale: What the error should be small beside: the slope, or its change over many steps.
    """

    def __init__(
        self, function: Apply, x: Array, here: Array, bounds: Box, entry: int, length: float
    ) -> None:
        axis, self.length = np.arange(len(x)) == entry, length
        self.step = step = (x + bounds.inward(x, 3 * length * axis) / 3)[entry] - x[entry]
        values = np.array(
            [here, *(function(bounds.project(x + n * step * axis)) for n in (1, 2, 3))]
        )
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            first, second, third = (np.diff(values, n, axis=0)[0] / step for n in (1, 2, 3))
            slope, truncation = first - second / 2 + third / 3, np.abs(third) / 3
            rounding = 2 * _resolution(values) / abs(step)
            self.scale = np.nan_to_num(np.abs(slope) + 1e3 * np.abs(second), posinf=0.0)
        errors = np.nan_to_num(rounding + truncation, nan=np.inf, posinf=np.inf)
        self.estimate = Estimate(slope, errors, np.full_like(here, step))
        self.is_seen = np.any(values != here, axis=0)
        self.is_too_long = self.is_seen & ~(truncation <= 2 * rounding)
        self.is_wild = self.is_too_long & ~(100 * truncation <= np.abs(first) + np.abs(second))


def _resolution(values: Array) -> Array:
    """For each column, the worth of its last digit. Cancellation leaves trailing zeros."""
    mantissas, exponents = np.frexp(np.nan_to_num(values))
    digits = (np.abs(mantissas) * 2.0**53).astype(np.int64)
    last = np.where(digits > 0, np.ldexp(1.0 * (digits & -digits), exponents - 53), np.inf)
    varies = np.any(values != values[0], axis=0)
    return np.maximum(np.where(varies, last.min(axis=0), 0.0), EPSILON * np.abs(values).max(axis=0))


class _Best:
    """For each row, the best estimate among the stencils so far."""

    def __init__(self, first: _Stencil) -> None:
        self.estimate, self._scale, self.rungs = first.estimate, first.scale, 0
        self.is_seen, self.is_wild = first.is_seen, first.is_wild

    @property
    def is_rough(self) -> Mask:
        return self.is_seen & (self.estimate.errors > _ACCURATE * self._scale)

    def take(self, stencil: _Stencil) -> bool:
        """Returns whether any row has clearly gained."""
        found = stencil.estimate
        # Cancellation can hide a slope from short steps. A distant feature is no slope, though.
        is_clear = 100 * found.errors < np.abs(found.values)
        errors = np.where(is_clear & (~self.is_seen | self.is_wild), np.inf, self.estimate.errors)
        is_better = (found.errors < errors) & (stencil.is_seen | ~self.is_seen)
        self.estimate = Estimate(*np.where(is_better, found, self.estimate))
        self._scale = np.where(is_better, stencil.scale, self._scale)
        self.is_seen = np.where(is_better, stencil.is_seen, self.is_seen)
        self.is_wild = np.where(is_better, stencil.is_wild, self.is_wild)
        self.rungs += 1
        return bool(np.any(is_better & (found.errors < errors / 2)))
