"""How DOLFINx numbers a space's degrees of freedom, and shares them out among the ranks.

A node holds `block_size` consecutive degrees of freedom. In a rank's arrays the nodes that it owns
come first, and its ghosts follow.
"""

from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

type _Array = NDArray[np.floating[Any]]
type _Indices = NDArray[np.integer[Any]]


def block_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom at each node. In a mixed space it is one."""
    return int(space.dofmap.index_map_bs)


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom that this rank owns."""
    return int(space.dofmap.index_map.size_local) * block_size(space)


def local_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom on this rank, ghosts included."""
    return owned_size(space) + int(space.dofmap.index_map.num_ghosts) * block_size(space)


def cell_nodes(space: fem.FunctionSpace) -> _Indices:
    """A row for each of this rank's cells, ghosts included, with the numbers of its nodes."""
    return space.dofmap.list


def cell_dofs(space: fem.FunctionSpace, cells: _Indices) -> _Indices:
    """The degrees of freedom of some cells, by cell, node and component.

    In a part of a mixed space, they have the whole space's numbers and each counts as a node.
    """
    components = space.dofmap.bs
    return components * cell_nodes(space)[cells][..., None] + np.arange(components)


def leaves(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a mixed space that are not mixed themselves."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [leaf for i in range(space.num_sub_spaces) for leaf in leaves(space.sub(i))]


def field_numbers(space: fem.FunctionSpace) -> tuple[_Indices, int]:
    """For each owned degree of freedom its part of a mixed space, and the number of parts."""
    numbers, parts = np.zeros(local_size(space), dtype=int), leaves(space)
    for number, leaf in enumerate(parts[1:], start=1):
        numbers[cell_nodes(leaf)] = number
    return numbers[: owned_size(space)], len(parts)


def reference_nodes(space: fem.FunctionSpace) -> _Array:
    """The points of the reference cell at which the space interpolates."""
    return space.element.interpolation_points


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Whether each degree of freedom is the value at a point."""
    element = space.ufl_element()
    return element.is_quadrature or (not element.is_mixed and space.element.interpolation_ident)


def basis_values(space: fem.FunctionSpace, points: _Array) -> _Array:
    """A row for each point of the reference cell, with the value of each node's basis function."""
    return space.element.basix_element.tabulate(0, points)[0, :, :, 0]


def owned(function: fem.Function) -> _Array:
    """A view of the entries that this rank owns."""
    return function.x.array[: owned_size(function.function_space)]


def array_of(variable: fem.Function | fem.Constant) -> _Array:
    """A view of all the entries on this rank."""
    return variable.value if isinstance(variable, fem.Constant) else variable.x.array


def given_name(variable: object) -> str | None:
    """The name that the user has given, if any. DOLFINx calls all other Functions "f"."""
    name = getattr(variable, "name", "f")
    return None if name == "f" else name


def from_owned(space: fem.FunctionSpace, values: _Array | _Indices) -> fem.Function:
    """The Function that has these values at the owned degrees of freedom. Collective."""
    function = fem.Function(space)
    owned(function)[:] = values
    function.x.scatter_forward()
    return function


def with_ghosts(space: fem.FunctionSpace, values: _Array | _Indices) -> _Array:
    """Extend values at the owned degrees of freedom to all local ones. Collective."""
    return from_owned(space, values).x.array.copy()


def sum_over_ranks(function: fem.Function) -> None:
    """Replace each rank's share of an entry, owned or ghost, by the sum of all. Collective."""
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.scatter_forward()
