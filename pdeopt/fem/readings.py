"""A constraint as its user reads it: a quantity against a limit, both in the user's units.

The optimizer sees less than that. A limit that is no number has been subtracted from the quantity,
and a relaxed constraint has taken the place of the one that is meant.
"""

import numbers
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from pdeopt.backend.fenicsx.spaces import block_size, owned_size
from pdeopt.core.box import Box
from pdeopt.fem.functionals import Constraint, Expression, Integral, Pointwise, as_integral
from pdeopt.fem.limits import VaryingLimits
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array, Mask

_ZERO = 1e-10  # A limit counts as zero if it is this share of the largest value.


@dataclass(frozen=True)
class Reading:
    """This rank's entries of one constraint, where it applies.

    Attributes:
        values: Those of the quantity.
        lower: Its lower limits.
        upper: Its upper limits.
        has_unit: Where the limit's size is a unit: it is not zero, and does not change its sign.
        terms: The largest term, in the components where some entry has no unit. Otherwise zero.
        points: The coordinates of each entry, in the deformed shape. They have no columns if the
            entries lie nowhere.
    """

    values: Array
    lower: Array
    upper: Array
    has_unit: Mask
    terms: float
    points: Array


class Reader:
    """Reads one constraint at the point that the Functions hold. Collective."""

    def __init__(self, system: FormSystem, constraint: Constraint, number: int) -> None:
        self._system, self._layout = system, system.outputs.parts[number]
        self._part, self._space = system.outputs.slices[number], system.output_spaces[number]
        self._is_relaxed = constraint.unrelaxed is not None
        self._constraint = constraint if constraint.unrelaxed is None else constraint.unrelaxed
        self._rows = system.constraints[number]

    def __call__(self) -> Reading:
        """Assemble it."""
        constraint, layout = self._constraint, self._layout
        bound = constraint.upper if constraint.upper < np.inf else constraint.lower
        applies = self._system.refresh()[self._part] > 0
        with VaryingLimits([constraint]).finite():
            values, limits = self._quantity(), np.full(layout.owned, bound)
            if self._limit:
                limits = self._limit()
                values = values - bound + limits
            applies &= np.abs(limits) < Box.HUGE
            has_unit = self._has_unit(values * applies, np.where(applies, limits, 0.0))
            lacks_unit = (applies & ~has_unit).reshape(-1, block_size(self._space))
            needed = np.resize(layout.comm.allreduce(lacks_unit.sum(axis=0)) > 0, layout.owned)
            terms = layout.max(self._terms()[applies & needed]) if layout.any(needed) else 0.0
        lower, upper = (
            limits if np.isfinite(side) else np.full(layout.owned, side)
            for side in (constraint.lower, constraint.upper)
        )
        values, lower, upper, points = (a[applies] for a in (values, lower, upper, self._points()))
        return Reading(values, lower, upper, has_unit[applies], terms, points)

    @cached_property
    def _quantity(self) -> Callable[[], Array]:
        if self._is_relaxed:
            return self._evaluator(self._constraint.quantity)
        return lambda: self._rows.finite_values()[self._part]

    @cached_property
    def _limit(self) -> Callable[[], Array] | None:
        """None for a number, which has not been subtracted."""
        limit = getattr(self._constraint.limit, "expression", self._constraint.limit)
        if isinstance(limit, tuple | list | np.ndarray) and np.ndim(limit):
            components = np.asarray(limit, dtype=object).ravel()
            if all(isinstance(each, numbers.Real) for each in components):
                return lambda: np.resize(components.astype(float), self._layout.owned)
            limit = ufl.as_tensor(np.asarray(limit).tolist())
        if limit is None or isinstance(limit, numbers.Real | np.ndarray):
            return None
        return self._evaluator(self._like_quantity(limit))

    @cached_property
    def _terms(self) -> Callable[[], Array]:
        quantity = self._constraint.quantity
        if isinstance(quantity, Pointwise):
            return self._evaluator(self._like_quantity(_size(quantity.expression)))
        return self._evaluator(quantity, _size)

    def _like_quantity(self, given: Any) -> Integral | Pointwise:
        quantity = self._constraint.quantity
        if isinstance(quantity, Pointwise):
            return Pointwise(given, quantity.space, region=quantity.region)
        return as_integral(given)

    def _evaluator(
        self, quantity: Integral | Pointwise, change: Callable[[Any], Any] = lambda same: same
    ) -> Callable[[], Array]:
        """Gives the entries of a quantity. Each part of an Integral undergoes a change first."""
        if isinstance(quantity, Pointwise):
            return self._system.nodal_values(quantity)
        whole = quantity.without_form
        integrals = {
            symbol: self._system.integral(
                ufl.Form([term.reconstruct(change(term.integrand())) for term in form.integrals()])
            )
            for symbol, form in whole.inner.items()
        }
        rest = change(ufl.as_ufl(whole.rest))

        def entries() -> Array:
            given = {symbol: integral() for symbol, integral in integrals.items()}
            constants = ufl.algorithms.extract_type(rest, ufl.Constant) - given.keys()
            given |= {constant: constant.value.tolist() for constant in constants}
            return np.full(self._layout.owned, float(rest((), given)))

        return entries

    def _has_unit(self, values: Array, limits: Array) -> Mask:
        """Each component of a vector is a field of its own."""
        layout, count = self._layout, block_size(self._space)
        has_unit = np.zeros(layout.owned, dtype=bool)
        for component in (slice(first, None, count) for first in range(count)):
            own = limits[component]
            signs = np.sign(own) * (np.abs(own) > _ZERO * layout.max(np.abs(values[component])))
            changes_sign = layout.any(signs > 0) & layout.any(signs < 0)
            has_unit[component] = (signs != 0) & (not changes_sign)
        return has_unit

    def _points(self) -> Array:
        space, shape = self._space, self._system.shape
        if isinstance(self._constraint.quantity, Integral):
            return np.zeros((self._layout.owned, 0))
        with shape.applied() if shape else nullcontext():
            nodes = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
        return np.repeat(nodes, block_size(space), axis=0)[: owned_size(space)]


def _size(expression: Expression) -> Expression:
    """How large an expression would be if its terms did not cancel."""
    if expression.ufl_shape:
        if isinstance(expression, ufl.classes.Sum):
            return ufl.elem_op(ufl.max_value, *map(_size, expression.ufl_operands))
        return ufl.as_tensor([_size(expression[i, ...]) for i in range(expression.ufl_shape[0])])
    operands = expression.ufl_operands
    if isinstance(expression, ufl.classes.Sum):
        return ufl.max_value(*map(_size, operands))
    if isinstance(expression, ufl.classes.Product):
        return _size(operands[0]) * _size(operands[1])
    if isinstance(expression, ufl.classes.Division):
        return _size(operands[0]) / abs(operands[1])
    return abs(expression)
