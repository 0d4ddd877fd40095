"""Finite element functions as values at the points and in the cells of a VTK grid."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import vtk_order
from pdeopt.backend.fenicsx.meshes import coordinate_element, owned_cells
from pdeopt.backend.fenicsx.spaces import block_size, cell_nodes

type Values = NDArray[np.float64]

# VTK's linear cell and its Lagrange cell of any degree.
_VTK_TYPES = {
    "point": (1, 1),
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (13, 73),
}
_HIGHEST_DEGREE = 3  # beyond it files grow and pictures do not change


class Grid(NamedTuple):
    """The cells that one rank owns, with a row of each field for each point or each cell."""

    points: Values
    cells: NDArray[np.int64]
    cell_type: int
    point_data: dict[str, Values]
    cell_data: dict[str, Values]


def parts(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    """The function, or its parts `name[0]`, `name[1]`, ... if it is mixed. Collective."""
    space = function.function_space
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from parts(f"{name}[{i}]", function.sub(i).collapse())
    else:
        yield name, function.collapse() if len(space.component()) else function


def sample(mesh: Mesh, fields: Mapping[str, fem.Function]) -> Grid:
    """Put functions, none of them mixed, on the simplest grid that suits them all. Collective."""
    nodal = {name: f for name, f in fields.items() if not _is_cellwise(f.function_space)}
    elements = [f.function_space.ufl_element() for f in nodal.values()]
    degree = max([coordinate_element(mesh).degree, *(e.embedded_superdegree for e in elements)])
    # To show a jump, each cell needs points of its own.
    jumps = any(e.sobolev_space not in (ufl.H1, ufl.H2) for e in elements)
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        min(degree, _HIGHEST_DEGREE),
        basix.LagrangeVariant.equispaced,
        discontinuous=jumps,
        dtype=mesh.geometry.x.dtype,
    )
    space = fem.functionspace(mesh, element)

    owned, shape = len(owned_cells(mesh)), mesh.basix_cell().name
    order = np.argsort(vtk_order(shape, element.dim))
    used, cells = np.unique(cell_nodes(space)[:owned, order], return_inverse=True)
    return Grid(
        points=space.tabulate_dof_coordinates()[used],
        cells=cells.reshape(owned, element.dim),
        cell_type=_VTK_TYPES[shape][degree > 1],
        point_data={name: _in_3d(_at_nodes(f, space)[used], f) for name, f in nodal.items()},
        cell_data={n: _in_3d(_in_cells(f)[:owned], f) for n, f in fields.items() if n not in nodal},
    )


def _is_cellwise(space: fem.FunctionSpace) -> bool:
    return space.ufl_element().is_quadrature or cell_nodes(space).shape[1] == 1


def _in_cells(function: fem.Function) -> Values:
    """The mean of each cell's values, of which only a quadrature element has several."""
    space = function.function_space
    values = function.x.array.reshape(-1, block_size(space))[cell_nodes(space)]
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=1, where=known) / known.sum(axis=1)


def _at_nodes(function: fem.Function, nodes: fem.FunctionSpace) -> Values:
    """The values at the degrees of freedom of a scalar Lagrange space."""
    space = function.function_space
    element, shape = nodes.ufl_element(), function.ufl_shape
    if shape:
        symmetric = len(shape) == 2 and space.ufl_element().is_symmetric
        element = basix.ufl.blocked_element(element, shape, symmetry=symmetric or None)
    source = fem.Function(space, dtype=function.dtype)
    target = fem.Function(fem.functionspace(nodes.mesh, element), dtype=function.dtype)

    def interpolate(entries: NDArray[np.generic]) -> Values:
        source.x.array[:] = entries
        source.x.scatter_forward()
        target.interpolate(source)
        return target.x.array.reshape(-1, element.block_size).copy()

    # Zero times NaN is NaN, so one would spread over its cells. Its reach is found apart.
    unknown = ~np.isfinite(function.x.array)
    values = interpolate(np.where(unknown, 0.0, function.x.array))
    values[abs(interpolate(unknown)) > 1e-6] = np.nan
    return values


def _in_3d(values: Values, function: fem.Function) -> Values:
    """Pad plane vectors and tensors with zeros, as ParaView's filters expect."""
    shape = function.ufl_shape
    if values.shape[1] < np.prod(shape):  # a symmetric tensor keeps its lower triangle
        entry = np.zeros(shape, dtype=int)
        entry[np.tril_indices(shape[0])] = range(values.shape[1])
        values = values[:, np.maximum(entry, entry.T).ravel()]
    if shape in ((2,), (2, 2)):
        padded = np.pad(values.reshape(-1, *shape), [(0, 0)] + [(0, 1)] * len(shape))
        return padded.reshape(-1, 3 ** len(shape))
    return values
