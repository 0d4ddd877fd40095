"""The solid of a density as triangles, found by marching tetrahedra, or triangles in the plane.

STL knows a vertex only by its coordinates. So each is computed in a way that gives the same bits
in every cell and on every rank that shares it, and none needs a number.
"""

from itertools import combinations, permutations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.meshes import (
    boundary_facets,
    cell_coordinates,
    cell_entities,
    local_count,
    owned_cells,
    sum_at_vertices,
)
from pdeopt.backend.fenicsx.spaces import basis_values, cell_nodes
from pdeopt.core.errors import ProblemError
from pdeopt.io.export.stl import survive_rounding
from pdeopt.io.export.triangles import Triangles, fans
from pdeopt.io.mesh.sides import is_left_handed
from pdeopt.linalg.collect import collected

# The last axis of a corner is x, y, z and the density's excess over the level.
type Corners = NDArray[np.float64]

# The corners of each facet in Basix's numbering, anticlockwise from outside a right-handed cell.
_FACETS = {
    4: np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]),
    8: np.array(
        [[0, 2, 3, 1], [0, 1, 5, 4], [0, 4, 6, 2], [1, 3, 7, 5], [2, 6, 7, 3], [4, 5, 7, 6]]
    ),
}
# The surface in a simplex, by its number of corners and how many of the first are solid. A vertex
# (i, j) lies between the solid corner i and the void corner j, and (i, i) is the corner itself.
_PIECES = {
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
    (3, 1): [[(0, 0), (0, 1), (0, 2)]],
    (3, 2): [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    (3, 3): [[(0, 0), (1, 1), (2, 2)]],
}
# A cut stays this share of an edge away from its ends, or triangles would collapse where the
# density equals the level. The first that survives STL's single precision is taken.
_MARGINS = (1e-3, 1e-2, 1e-1)


class EmptySolidError(ProblemError):
    """A density nowhere reaches the level."""


def solid(density: fem.Function, level: float) -> Triangles:
    """On rank 0, the surface of {density ≥ level}, or in the plane that region. Collective.

    Raises:
        ProblemError: The density is not finite and scalar, or nowhere reaches the level.
    """
    mesh = density.function_space.mesh
    _check(density)
    excess = _excess(density, level)
    simplices = _simplices(mesh, excess) if mesh.topology.dim == 3 else [_plane(mesh, excess)]

    def marched(margin: float) -> Triangles:
        return np.concatenate([_march(each, margin) for each in simplices])

    sound = (
        t for t in map(marched, _MARGINS) if mesh.comm.allreduce(survive_rounding(t), MPI.LAND)
    )
    triangles = next(sound, None)
    return collected(mesh.comm, marched(_MARGINS[0]) if triangles is None else triangles)


def _check(density: fem.Function) -> None:
    if (cell := density.function_space.mesh.topology.cell_type.name) in ("prism", "pyramid"):
        raise ProblemError(f"STL needs a 3D mesh of tetrahedra or hexahedra, not of {cell}s.")
    if density.ufl_shape:
        raise ProblemError(f"`density` must be scalar, not of shape {density.ufl_shape}.")
    if density.ufl_element().is_quadrature:
        raise ProblemError("`density` has values only at quadrature points. Project it to DG0.")


def _excess(density: fem.Function, level: float) -> NDArray[np.float64]:
    """The density less the level at each vertex, ghosts included."""
    space = density.function_space
    mesh, comm, owned = space.mesh, space.mesh.comm, owned_cells(space.mesh)
    density.x.scatter_forward()
    coefficients = density.x.array[cell_nodes(space)[owned]]
    if not comm.allreduce(bool(np.isfinite(coefficients).all()), MPI.LAND):
        raise ProblemError("`density` has values that are NaN or infinite.")
    basis = basis_values(space, basix.geometry(mesh.basix_cell()))

    vertices, local = cell_entities(mesh, 0)[owned].ravel(), local_count(mesh, 0)
    total = np.bincount(vertices, (coefficients @ basis.T).ravel(), local)
    count = np.bincount(vertices, minlength=local)
    total, count = sum_at_vertices(mesh, np.column_stack([total, count])).T
    values = total / count

    # Rounding, which varies with the partition, must not decide about a plateau at the level.
    size = abs(level) or comm.allreduce(abs(values).max(initial=0), MPI.MAX)
    lowered = level - 1e-12 * size
    greatest = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
    if greatest < lowered:
        raise EmptySolidError(
            f"The solid is empty: at the vertices of the mesh the density is at most "
            f"{greatest:.6g}, which is below the level {level}."
        )
    return values - lowered


def _plane(mesh: Mesh, excess: NDArray[np.float64]) -> Corners:
    """The owned cells of a plane mesh as anticlockwise triangles."""
    vertices = cell_entities(mesh, 0)[owned := owned_cells(mesh)]
    points = cell_coordinates(mesh, owned)[:, : vertices.shape[1]].astype(np.float64)
    cells = np.dstack([points, np.zeros(vertices.shape), excess[vertices]])
    is_clockwise = is_left_handed(mesh.topology.cell_type.name, points)
    cells = cells if vertices.shape[1] == 3 else cells[:, [0, 1, 3, 2]]
    cells = np.where(is_clockwise[:, None, None], cells[:, ::-1], cells)
    return cells if vertices.shape[1] == 3 else fans(cells).reshape(-1, 3, 4)


def _simplices(mesh: Mesh, excess: NDArray[np.float64]) -> list[Corners]:
    """The right-handed tetrahedra that the level may cut, and the domain's outward triangles."""
    vertices = cell_entities(mesh, 0)
    width = vertices.shape[1]

    def corners(cells: NDArray[np.intp]) -> Corners:
        points = cell_coordinates(mesh, cells)[:, :width]
        return np.dstack([points, excess[vertices[cells]]])

    is_solid = excess[vertices[owned_cells(mesh)]] >= 0
    cut = corners(np.flatnonzero(is_solid.any(axis=1) & ~is_solid.all(axis=1)))
    tetrahedra = _tetrahedra(cut)

    cells, sides = np.nonzero(np.isin(cell_entities(mesh, 2), boundary_facets(mesh)))
    outer = corners(cells)
    facets = outer[np.arange(len(outer))[:, None], _FACETS[width][sides]]
    facets = np.where(_is_left_handed(outer)[:, None, None], facets[:, ::-1], facets)
    return [tetrahedra, facets if width == 4 else fans(facets).reshape(-1, 3, 4)]


def _tetrahedra(cells: Corners) -> Corners:
    """A hexahedron gives 24 about its centre: neighbours then agree, and symmetry is kept."""
    if cells.shape[1] == 4:
        tetrahedra = cells[:, None].copy()
    else:
        tetrahedra = np.empty((len(cells), 24, 4, 4))
        tetrahedra[:, :, 0] = cells.mean(axis=1, keepdims=True)
        tetrahedra[:, :, 1:] = fans(cells[:, _FACETS[8]]).reshape(-1, 24, 3, 4)
    mirrored = _is_left_handed(cells)
    tetrahedra[mirrored] = tetrahedra[mirrored][:, :, [1, 0, 2, 3]]
    return tetrahedra.reshape(-1, 4, 4)


def _is_left_handed(cells: Corners) -> NDArray[np.bool_]:
    return is_left_handed("tetrahedron" if cells.shape[1] == 4 else "hexahedron", cells)


def _march(simplices: Corners, margin: float) -> Triangles:
    """The level surface in tetrahedra, or the solid part of triangles."""
    width = simplices.shape[1]
    patterns = (simplices[:, :, 3] >= 0) @ (1 << np.arange(width))
    # An even permutation keeps the orientation, and one of them brings any solid corners first.
    cases = {
        sum(1 << corner for corner in order[:solid]): np.array(order)[np.array(pieces)]
        for order in permutations(range(width))
        if sum(i > j for i, j in combinations(order, 2)) % 2 == 0
        for (size, solid), pieces in _PIECES.items()
        if size == width
    }
    triangles = []
    for pattern, edges in cases.items():
        chosen = simplices[patterns == pattern]
        start, end = chosen[:, edges[..., 0]], chosen[:, edges[..., 1]]
        drop = start[..., 3:] - end[..., 3:]
        share = np.clip(start[..., 3:] / np.where(drop > 0, drop, 1), margin, 1 - margin)
        triangles.append((start + share * (end - start))[..., :3].reshape(-1, 3, 3))
    return np.concatenate(triangles)
