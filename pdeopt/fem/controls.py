"""The user's Functions and Constants as one vector x, with its bounds."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.backend.fenicsx.spaces import (
    block_size,
    field_numbers,
    given_name,
    leaves,
    owned,
    owned_size,
)
from pdeopt.backend.fenicsx.symbolic import terminals
from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.forms import uniform_space
from pdeopt.fem.partials import Unknown, gather_into
from pdeopt.linalg.layout import Array, Indices, Layout, Stack

type Control = fem.Function | fem.Constant

_NO_BOUND = 1e19  # A bound beyond this stands for none.


class Controls:
    """One or more controls, end to end. A Constant's entries belong to a single rank.

    Attributes:
        layout: That of x.
        unknowns: For each control its Function, or a uniform Function that stands in for it.
    """

    def __init__(self, controls: Sequence[Control], mesh: Mesh) -> None:
        self.given = tuple(controls)
        functions = [
            control
            if isinstance(control, fem.Function)
            else fem.Function(uniform_space(mesh, control.ufl_shape))
            for control in controls
        ]
        spaces = [function.function_space for function in functions]
        self.layout = Stack(mesh.comm, [Layout(mesh.comm, owned_size(space)) for space in spaces])
        self.unknowns = [
            Unknown(function, {"x": gather_into(space, self.layout, self.layout.indices[part])})
            for function, space, part in zip(functions, spaces, self.layout.slices, strict=True)
        ]

    @property
    def stand_ins(self) -> Mapping[fem.Constant, fem.Function]:
        """The Function that takes each Constant's place in the forms."""
        pairs = zip(self.given, self.unknowns, strict=True)
        return {
            given: unknown.function for given, unknown in pairs if given is not unknown.function
        }

    def label(self, number: int) -> str:
        """What a message calls a control."""
        if (name := given_name(self.given[number])) is not None:
            return f"The control '{name}'"
        return "The control" if len(self.given) == 1 else f"Control {number} of the list"

    def read(self) -> Array:
        """The present values."""
        for constant, function in self.stand_ins.items():
            function.x.array[:] = np.resize(constant.value, function.x.array.size)
        return np.concatenate([owned(unknown.function) for unknown in self.unknowns])

    def write(self, x: Array) -> None:
        """Set the values. Collective."""
        for unknown in self.unknowns:
            unknown.function.x.array[:] = unknown.sources["x"](x)
        for constant, function in self.stand_ins.items():
            # A rank without cells has no copy of a uniform Function, but it has the Constant.
            value = np.concatenate(self.layout.comm.allgather(owned(function)))
            constant.value = value.reshape(constant.ufl_shape)

    def field_numbers(self) -> Indices:
        """For each entry of x, its field: a control, or one part of a mixed control."""
        numbers, count = [], 0
        for given, unknown in zip(self.given, self.unknowns, strict=True):
            local, parts = field_numbers(unknown.function.function_space)
            if isinstance(given, fem.Constant):  # Parameters may each have a unit of their own.
                local, parts = np.arange(local.size), np.size(given.value)
            numbers.append(count + local)
            count += parts
        return np.concatenate(numbers)

    def bounds(self, bounds: Any) -> tuple[Array, Array]:
        """The lower and upper bounds of x, from one pair or from a pair for each control."""

        def flatten() -> tuple[Array, Array]:
            pairs = _pair_for_each(bounds, len(self.given))
            lower = [self._bound(i, low, -np.inf) for i, (low, _) in enumerate(pairs)]
            upper = [self._bound(i, high, np.inf) for i, (_, high) in enumerate(pairs)]
            return np.concatenate(lower), np.concatenate(upper)

        return together(self.layout.comm, flatten)

    def overshooting(self, lower: Array, upper: Array) -> list[int]:
        """The controls that may pass these bounds between their nodes. Collective."""
        is_bounded = (lower < upper) & ((lower > -_NO_BOUND) | (upper < _NO_BOUND))
        numbers = []
        for number, part in enumerate(self.layout.slices):
            space = self.unknowns[number].function.function_space
            is_loose = np.array([_can_overshoot(leaf) for leaf in leaves(space)])
            if self.layout.any(is_bounded[part] & is_loose[field_numbers(space)[0]]):
                numbers.append(number)
        return numbers

    def _bound(self, number: int, bound: Any, default: float) -> Array:
        given, size = self.given[number], self.layout.parts[number].owned
        if bound is None or isinstance(bound, numbers.Real):
            return np.full(size, default if bound is None else float(bound))
        if any(terminal is control for terminal in terminals(bound) for control in self.given):
            raise ProblemError(
                f"{self.label(number)} has a control in its bound, but bounds are fixed data. "
                "Give a copy, or state the relation as a constraint."
            )
        if isinstance(bound, fem.Function):
            bound = bound.collapse() if bound.function_space.component() else bound
            if not isinstance(given, fem.Function) or not same_space(bound, given):
                raise ProblemError(
                    f"{self.label(number)} has a bound in another space. "
                    "Interpolate the bound into the control's space."
                )
            return owned(bound).copy()
        try:
            value = np.asarray(getattr(bound, "value", bound), dtype=float)
            components = np.broadcast_to(value, given.ufl_shape).ravel()
        except (TypeError, ValueError):
            components = None
        block = block_size(self.unknowns[number].function.function_space)
        if components is None or (value.ndim > 0 and components.size != block):
            raise ProblemError(
                f"{self.label(number)} cannot take the bound {bound!r}. Give None, a number, "
                "a number for each component, or a Function in the control's space."
            )
        return np.resize(components, size)


def same_space(a: Any, b: Any) -> bool:
    """Whether two Functions or arguments have the same mesh and element."""
    first, second = a.ufl_function_space(), b.ufl_function_space()
    return first.mesh is second.mesh and first.ufl_element() == second.ufl_element()


def _can_overshoot(space: fem.FunctionSpace) -> bool:
    """A function stays within its degrees of freedom if no basis function is negative anywhere."""
    element = space.ufl_element()
    if element.is_real or element.is_quadrature:
        return False
    scalar = element.basix_element
    lattice = 2 * scalar.embedded_superdegree + 1  # It has points between the nodes.
    points = basix.create_lattice(scalar.cell_type, lattice, basix.LatticeType.equispaced, True)
    return bool(scalar.value_size > 1 or scalar.tabulate(0, points).min() < -1e-10)


def _pair_for_each(bounds: Any, count: int) -> Sequence[Sequence[Any]]:
    def is_pair(value: Any) -> bool:
        return isinstance(value, tuple | list) and len(value) == 2

    bounds = list(bounds) if isinstance(bounds, np.ndarray) and bounds.ndim == 1 else bounds
    if bounds is None:
        return [(None, None)] * count
    is_list = isinstance(bounds, tuple | list) and len(bounds) == count
    if is_list and all(entry is None or is_pair(entry) for entry in bounds):
        return [entry or (None, None) for entry in bounds]
    # SciPy's [(lower, upper), (lower, upper)] for two components must not be read as two vectors.
    is_clear = count == 1 and isinstance(bounds, tuple)
    if is_pair(bounds) and (is_clear or not any(map(is_pair, bounds))):
        return [bounds] * count
    raise ProblemError(
        f"`bounds` must be (lower, upper), or a list of {count} such pairs: one for each control. "
        "For a vector, give the tuple (lower components, upper components)."
    )
