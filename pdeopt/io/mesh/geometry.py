"""What a mesh's coordinates tell: whether it is flat, and whether its bodies are joined."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pdeopt.core.errors import ProblemError

type Indices = NDArray[np.int64]
type Points = NDArray[np.float64]

_ROUNDING = 1e-6  # of a mesh's size: single precision, or the tolerance of a CAD kernel
_THIN = 1e-3  # of a mesh's size or a facet's: a thickness or a gap that is hardly meant
_NEIGHBOURS = 8  # how many of the nearest probes are looked for in a cell


def near(points: Points) -> str:
    """Where a message says that these points are."""
    return f"near ({', '.join(f'{c:.6g}' for c in points.mean(axis=0))})"


def flattened(x: Points, dim: int, gdim: int | None) -> tuple[Points, list[str]]:
    """The points with `gdim` coordinates, or less those last ones that do not vary, and warnings.

    Raises:
        ProblemError: The points or the cells need more coordinates than that.
    """
    if x.shape[1] < dim:
        raise ProblemError(f"its cells have {dim} dimensions, but its nodes only {x.shape[1]}.")
    if gdim is not None:
        return np.ascontiguousarray(_embedded(x, dim, gdim)), []
    extents, gdim = np.ptp(x, axis=0), x.shape[1]
    while gdim > dim and _are_negligible(extents[gdim - 1 :], extents[: gdim - 1], _ROUNDING):
        gdim -= 1
    x = np.ascontiguousarray(x[:, :gdim])
    if (least := _spanned(x, dim)) == gdim:
        return x, []
    shape, place = ("straight", "on the x axis") if least == 1 else ("flat", "in the xy plane")
    warning = (
        f"the mesh is {shape} but does not lie {place}, so it has {gdim} coordinates. Give "
        f"read_mesh gdim={least} to lay it {place}, or gdim={gdim} to keep it where it is."
    )
    return x, [warning]


def _are_negligible(dropped: Points, kept: Points, tolerance: float) -> bool:
    """Whether some extents vanish beside the others. A slender part's width counts as well."""
    width = kept[kept > _ROUNDING * kept.max()].min(initial=kept.max())
    return bool(dropped.max() <= min(tolerance * kept.max(), 10 * _THIN * width))


def _principal_axes(x: Points) -> Points:
    """As columns, from the direction in which the points spread most."""
    centred = x - x.mean(axis=0)
    return np.linalg.eigh(centred.T @ centred).eigenvectors[:, ::-1]


def _spanned(x: Points, dim: int) -> int:
    """The fewest coordinates that hold the mesh, once it is turned."""
    if x.shape[1] == dim:
        return dim
    extents = np.ptp(x @ _principal_axes(x), axis=0)
    enough = (
        n for n in range(dim, len(extents)) if _are_negligible(extents[n:], extents[:n], _THIN)
    )
    return next(enough, len(extents))


def _embedded(x: Points, dim: int, gdim: int) -> Points:
    """The points in the axes that lie nearest to their plane or line, tilted into it if need be."""
    if gdim >= x.shape[1]:
        return np.pad(x, [(0, 0), (0, gdim - x.shape[1])])
    if (least := _spanned(x, dim)) > gdim:
        raise ProblemError(f"it extends in {least} dimensions, so it cannot have gdim={gdim}.")
    extents = np.ptp(x, axis=0)
    if _are_negligible(extents[gdim:], extents[:gdim], _THIN):
        return x[:, :gdim]
    plane = _principal_axes(x)[:, :gdim]
    axes = np.sort(np.argsort(-np.linalg.norm(plane, axis=1).round(9), kind="stable")[:gdim])
    if _are_negligible(np.delete(extents, axes), extents[axes], _THIN):
        return x[:, axes]
    frame, triangle = np.linalg.qr(plane @ plane[axes].T)
    return x @ (frame * np.sign(np.diag(triangle)))


def unjoined(
    x: Points, cells: Indices, sides: list[list[int]], is_boundary: NDArray[np.bool_]
) -> list[str]:
    """A warning, if cells touch or overlap where they share no nodes.

    Args:
        x: The points.
        cells: The corners of each cell.
        sides: Which of a cell's corners make each of its facets.
        is_boundary: For each side of each cell, whether no other cell has it.
    """
    unit = (x - x.min(axis=0)) / (np.ptp(x, axis=0).max() or 1.0)
    is_solid = x.shape[1] == min(len(sides[0]), 3)
    nodes = _buried(unit, cells, sides, is_boundary) if is_solid else _doubled(unit, cells)
    if not len(nodes):
        return []
    warning = (
        f"two bodies touch or overlap {near(x[nodes[0]])} but share no nodes there, so no force or "
        "flux passes between them. Unless that is a crack or a contact, join them and mesh again: "
        "in Gmsh, with BooleanFragments or Coherence. Within one body, the cells there are tangled."
    )
    return [warning]


def _doubled(x: Points, cells: Indices) -> Indices:
    """In a shell or a truss, the vertices that coincide with another, in a row each."""
    vertices = np.unique(cells)
    gap = _THIN * np.linalg.norm(x[cells[:, 0]] - x[cells[:, 1]], axis=1).min()
    distances, _ = KDTree(x[vertices]).query(x[vertices], k=2, distance_upper_bound=gap)
    return vertices[np.isfinite(distances[:, 1]), None]


def _buried(
    x: Points, cells: Indices, sides: list[list[int]], is_boundary: NDArray[np.bool_]
) -> Indices:
    """In a solid, the corners of boundary facets that have a cell on their outer side.

    A probe just outside each facet finds that, whether or not the two bodies' nodes match.
    """
    centres = x[cells].mean(axis=1)
    radii = np.max([np.linalg.norm(x[corner] - centres, axis=1) for corner in cells.T], axis=0)
    owners, side = np.nonzero(is_boundary)
    if not len(owners):  # a closed surface, pressed flat
        return cells
    facets = cells[owners[:, None], np.array(sides)[side]]
    middles, normals, depths = _planes(x[facets], centres[owners])
    probes = middles + 4 * _THIN * depths[:, None] * normals

    tree = KDTree(probes)
    _, nearest = tree.query(centres, distance_upper_bound=1.01 * radii.max())
    hosts = np.flatnonzero(nearest < len(probes))
    hosts = hosts[np.linalg.norm(probes[nearest[hosts]] - centres[hosts], axis=1) <= radii[hosts]]
    _, guests = tree.query(centres[hosts], k=range(1, min(_NEIGHBOURS, len(probes)) + 1))
    is_inside = (owners[guests] != hosts[:, None]) & (depths[guests] > 0)
    for corners in sides:
        middle, normal, depth = _planes(x[cells[hosts][:, corners]], centres[hosts])
        heights = np.einsum("hgi,hi->hg", probes[guests] - middle[:, None], normal)
        is_inside &= heights < 1e-9 * depth[:, None]  # A probe may lie right between two cells.
    return facets[guests[is_inside]]


def _planes(facets: Points, centres: Points) -> tuple[Points, Points, Points]:
    """Each facet's middle, its outward unit normal, and the depth of its cell's centre below it."""
    middles = facets.mean(axis=1)
    match facets.shape[1]:
        case 1:
            normals = np.ones_like(middles)
        case 2:
            normals = (facets[:, 1] - facets[:, 0])[:, ::-1] * [1, -1]
        case _:  # two edges of a triangle, or the diagonals of a quadrilateral
            normals = np.cross(facets[:, -1] - facets[:, 0], facets[:, 2] - facets[:, 1])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= np.where(lengths > 0, lengths, 1.0)
    depths = np.einsum("fi,fi->f", middles - centres, normals)
    return middles, normals * np.sign(depths)[:, None], np.abs(depths)
