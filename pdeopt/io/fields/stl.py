"""The solid of a density as a closed surface in binary STL, found by marching tetrahedra.

STL knows a vertex only by its coordinates. So each is computed in a way that gives the same bits
in every cell and on every rank that shares it, and none needs a number.
"""

import math
import os
import uuid
from itertools import combinations, permutations
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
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
from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.io.whole_file import replacing
from pdeopt.linalg.collect import collected

# The last axis of a corner is x, y, z and the density's excess over the level.
type Corners = NDArray[np.float64]
type Triangles = NDArray[np.float64]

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
_HEADER = b"Binary STL from pdeopt".ljust(80)
_RECORD = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attributes", "<u2")])


def write_stl(path: str | os.PathLike[str], density: fem.Function, *, level: float = 0.5) -> None:
    """Write the boundary of {density ≥ level} as a closed binary STL, facing outward. Collective.

    The density is taken at the vertices of the mesh, as the mean over the cells that meet there.
    The file is replaced whole or not at all.

    Raises:
        ProblemError: If the density is not a finite scalar Function on tetrahedra or hexahedra,
            if it nowhere reaches the level, or if the file cannot be written.
    """
    if not isinstance(density, fem.Function):
        raise ProblemError(f"`density` must be a fem.Function, not a {type(density).__name__}.")
    mesh = density.function_space.mesh
    together(mesh.comm, lambda: _check(path, density, level))
    simplices = _simplices(mesh, _excess(density, level))
    for margin in _MARGINS:
        triangles = np.concatenate([_march(each, margin) for each in simplices])
        if mesh.comm.allreduce(_survive_rounding(triangles), MPI.LAND):
            break
    else:
        raise ProblemError(
            "STL's single precision cannot resolve the cells of this mesh. Move the mesh nearer "
            "to the origin, change its unit of length, or remove its thinnest cells."
        )
    records = collected(mesh.comm, _records(triangles))
    on_root(mesh.comm, lambda: _save(Path(path), records))


def _check(path: object, density: fem.Function, level: object) -> None:
    cell = density.function_space.mesh.topology.cell_type
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"`path` must be the path of a file, not {path!r}.")
    if not (isinstance(level, Real) and math.isfinite(level)):
        raise ProblemError(f"`level` must be a finite number, not {level!r}.")
    if cell not in (CellType.tetrahedron, CellType.hexahedron):
        raise ProblemError(f"STL needs a 3D mesh of tetrahedra or hexahedra, not of {cell.name}s.")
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
        raise ProblemError(
            f"The solid is empty: at the vertices of the mesh the density is at most "
            f"{greatest:.6g}, which is below the level {level}."
        )
    return values - lowered


def _simplices(mesh: Mesh, excess: NDArray[np.float64]) -> tuple[Corners, Corners]:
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
    return tetrahedra, facets if width == 4 else _fans(facets).reshape(-1, 3, 4)


def _tetrahedra(cells: Corners) -> Corners:
    """A hexahedron gives 24 about its centre: neighbours then agree, and symmetry is kept."""
    if cells.shape[1] == 4:
        tetrahedra = cells[:, None].copy()
    else:
        tetrahedra = np.empty((len(cells), 24, 4, 4))
        tetrahedra[:, :, 0] = cells.mean(axis=1, keepdims=True)
        tetrahedra[:, :, 1:] = _fans(cells[:, _FACETS[8]]).reshape(-1, 24, 3, 4)
    mirrored = _is_left_handed(cells)
    tetrahedra[mirrored] = tetrahedra[mirrored][:, :, [1, 0, 2, 3]]
    return tetrahedra.reshape(-1, 4, 4)


def _fans(quadrilaterals: Corners) -> Corners:
    """Four triangles about the centre of each."""
    a, b, c, d = np.split(quadrilaterals, 4, axis=-2)
    # Summed by diagonals, the bits do not depend on the corner or the side that one starts from.
    centres = np.broadcast_to(((a + c) + (b + d)) / 4, quadrilaterals.shape)
    return np.stack([centres, quadrilaterals, np.roll(quadrilaterals, -1, axis=-2)], axis=-2)


def _is_left_handed(cells: Corners) -> NDArray[np.bool_]:
    shape = basix.CellType.tetrahedron if cells.shape[1] == 4 else basix.CellType.hexahedron
    reference = basix.geometry(shape)
    axes = (reference - reference.mean(axis=0)).T @ cells[:, :, :3]
    return np.linalg.slogdet(axes).sign < 0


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


def _normals(triangles: Triangles) -> NDArray[np.float64]:
    """As long as twice the area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def _survive_rounding(triangles: Triangles) -> bool:
    """Whether every triangle is too high for single precision to flatten it."""
    single, reach = np.finfo(np.float32), abs(triangles).max(axis=(1, 2))
    if np.any(reach > single.max):
        return False
    spacing = single.eps * np.maximum(reach, single.tiny)
    base = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    return bool(np.all(np.linalg.norm(_normals(triangles), axis=1) > math.sqrt(3) * spacing * base))


def _records(triangles: Triangles) -> NDArray[np.void]:
    records = np.zeros(len(triangles), _RECORD)
    records["vertices"] = triangles
    normals = _normals(records["vertices"].astype(np.float64))
    records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return records


def _save(path: Path, records: NDArray[np.void]) -> None:
    try:
        if path.exists() and not path.is_file():
            raise ProblemError(f"{path} cannot be written: it is a folder or a device, not a file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        # The folder may be the user's, where any fixed name could be taken.
        with replacing(path, f".writing-{uuid.uuid4().hex}") as draft:
            draft.write_bytes(_HEADER + len(records).to_bytes(4, "little") + records.tobytes())
    except OSError as error:
        raise ProblemError(f"{path} cannot be written: {error}.") from None
