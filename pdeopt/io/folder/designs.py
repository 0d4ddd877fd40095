"""A design on disk with its mesh, from which a run on any other mesh can start."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pdeopt.backend.fenicsx.mesh_input import distributed_mesh
from pdeopt.backend.fenicsx.meshes import (
    cell_coordinates,
    coordinate_element,
    input_cell_numbers,
    owned_cells,
)
from pdeopt.backend.fenicsx.search import nearest_cells, relative_distances
from pdeopt.backend.fenicsx.spaces import block_size, cell_nodes, leaves
from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.io.files import DESIGN
from pdeopt.io.folder.archive import DamagedError, read_archive
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array

SOLUTION = "solution."  # In the file, the names of the vectors that serve on the same mesh alone.

_GUESSES = 4  # The cells with the nearest midpoints, which are tried before a full search.
_INSIDE = 1e-10  # A point is in a cell if it is within this share of the cell's size.


def described_design(parts: Sequence[Any]) -> dict[str, Any]:
    """What to store of Functions and arrays. Rank 0 gets it whole. Collective."""
    stored: dict[str, Any] = {"parts": len(parts)}
    for number, part in enumerate(parts):
        described = _described(part) if isinstance(part, fem.Function) else {"values": part.copy()}
        stored |= {f"{number}.{name}": value for name, value in described.items()}
    return stored


def read_design(given: object, comm: MPI.Comm) -> dict[str, Any]:
    """What a run has stored in its folder, whole on every rank. Collective."""
    if not isinstance(given, str | os.PathLike):
        raise ProblemError(f"`start_from` must be the path of a folder, not {given!r}.")
    folder = Path(given)

    def read() -> dict[str, Any]:
        if not (folder / DESIGN).is_file():
            raise ProblemError(
                f"`start_from` must be the folder of a run. {folder} has no {DESIGN}."
            )
        try:
            stored = read_archive(folder / DESIGN)
        except DamagedError as error:
            raise ProblemError(f"{error}.") from None
        return {"parts": 0} | {k: v for k, v in stored.items() if not k.startswith(SOLUTION)}

    return on_root(comm, read)


def fit_design(
    stored: Mapping[str, Any], parts: Sequence[Any], comm: MPI.Comm, source: str
) -> None:
    """Set Functions and arrays to a stored design, or leave them all as they are. Collective.

    Raises:
        ProblemError: If they are of other kinds. It calls the design's run `source`.
    """

    def fitted() -> list[Array]:
        if stored["parts"] != len(parts):
            raise ProblemError(
                f"{source} has {stored['parts']} controls, and this one {len(parts)}."
            )
        return [_fitted(part, within(stored, f"{n}."), source) for n, part in enumerate(parts)]

    for part, values in zip(parts, together(comm, fitted), strict=True):
        if isinstance(part, fem.Function):
            part.x.array[:] = values
            part.x.scatter_forward()
        else:
            part[...] = values


def within(stored: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The values whose names have a prefix, by the rest of their names."""
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def _described(function: fem.Function) -> dict[str, Any]:
    """On rank 0 of its mesh: each cell's nodes, and the values at the nodes of a DG element."""
    function = _with_values_everywhere(function)
    domain, degree = function.function_space.mesh, function.ufl_element().embedded_superdegree
    cells = owned_cells(domain)
    points = basix.ufl.element("DG", domain.basix_cell(), degree).basix_element.points
    values = fem.Expression(function, points, domain.comm).eval(domain, cells)
    nodes = cell_coordinates(domain, cells)
    values = values.reshape(len(cells), len(points), int(np.prod(function.ufl_shape)))
    nodes, values = collected(domain.comm, nodes), collected(domain.comm, values)
    element = coordinate_element(domain)
    kind = domain.basix_cell().name, element.degree, element.lagrange_variant.name
    return {"geometry": kind, "degree": degree, "nodes": nodes, "values": values}


def _with_values_everywhere(function: fem.Function) -> fem.Function:
    """A quadrature element has none between its points, so each cell's mean stands in."""
    space = function.function_space
    if not space.ufl_element().is_quadrature:
        return function
    means = fem.Function(fem.functionspace(space.mesh, ("DG", 0, function.ufl_shape)))
    values = function.x.array.reshape(-1, block_size(space))[cell_nodes(space)].mean(axis=1)
    means.x.array.reshape(-1, block_size(space))[cell_nodes(means.function_space)[:, 0]] = values
    return means


def _fitted(part: Any, stored: dict[str, Any], source: str) -> Array:
    """The stored values, in the place of an array's or a Function's own."""
    values = stored["values"]
    if not isinstance(part, fem.Function):
        if "nodes" in stored or np.shape(values) != part.shape:
            raise ProblemError(f"{source} has no parameters of the shape {part.shape}.")
        return np.asarray(values)
    space, size = part.function_space, int(np.prod(part.ufl_shape))
    if "nodes" not in stored or (values.shape[2], stored["nodes"].shape[2]) != (
        size,
        space.mesh.geometry.dim,
    ):
        raise ProblemError(f"{source} has another kind of control in the place of {part.name}.")

    old, fitted, first = _rebuilt(stored), fem.Function(space), 0
    parts = leaves(space)
    for leaf in parts:
        components = slice(first, first := first + int(np.prod(leaf.value_shape)))
        target = fitted if len(parts) == 1 else fem.Function(leaf, fitted.x)
        target.interpolate(lambda x: _evaluated(old, x.T)[:, components].T)  # noqa: B023
    return fitted.x.array


def _rebuilt(stored: dict[str, Any]) -> fem.Function:
    """The stored Function, whole on this rank."""
    # In this order, the cell that a point on a facet gets does not depend on the old partition.
    order = np.lexsort(stored["nodes"].mean(axis=1).T)
    domain = _joined(stored["nodes"][order], *stored["geometry"])
    values = stored["values"][order]
    space = fem.functionspace(domain, ("DG", stored["degree"], values.shape[2:]))
    function = fem.Function(space)
    by_node = function.x.array.reshape(-1, values.shape[2])
    by_node[cell_nodes(space)] = values[input_cell_numbers(domain)]
    return function


def _joined(nodes: Array, shape: str, degree: int, variant: str) -> Mesh:
    """A mesh of cells by their nodes. DOLFINx takes quadratic time over cells that share none."""
    x, cells = np.unique(nodes.reshape(-1, nodes.shape[2]), axis=0, return_inverse=True)
    cells = cells.reshape(nodes.shape[:2])
    given, equispaced = (
        basix.ufl.element("Lagrange", shape, degree, basix.LagrangeVariant[name]).basix_element
        for name in (variant, "equispaced")
    )
    x[cells] = given.tabulate(0, equispaced.points)[0, :, :, 0] @ nodes
    return distributed_mesh(MPI.COMM_SELF, x, cells, shape, degree)


def _evaluated(function: fem.Function, points: Array) -> Array:
    """In the nearest cell: along a curved boundary, a finer mesh has nodes outside a coarser."""
    points = np.ascontiguousarray(points)
    cells = _cells_of(function.function_space.mesh, points)
    return np.reshape(function.eval(points, cells), (len(points), function.ufl_shape[0]))


def _cells_of(domain: Mesh, points: Array) -> NDArray[np.int32]:
    """The nearest cell to each point. A guess by midpoints costs far less than a search."""
    tree = KDTree(cell_coordinates(domain, owned_cells(domain)).mean(axis=1))
    cells, lost = np.zeros(len(points), np.int32), np.arange(len(points))
    for guess in range(1, min(_GUESSES, tree.n) + 1):
        cells[lost] = tree.query(points[lost, : tree.m], k=[guess])[1][:, 0]
        lost = lost[relative_distances(domain, points[lost], cells[lost]) > _INSIDE]
    if len(lost):
        cells[lost] = nearest_cells(domain, points[lost])
    return cells
