"""The sides of cells with all their nodes, and which way cells and sides face."""

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray

from pdeopt.io.mesh.data import Indices, Kind, Points, complete_kind, is_boundary, keys_of
from pdeopt.io.mesh.whole import WholeMesh

# The corners of each shape's mirror image.
_MIRRORED = {
    "interval": [1, 0],
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}


def is_left_handed(shape: str, corners: Points) -> NDArray[np.bool_]:
    """Whether each cell, given by corner and axis, is a mirror image of the reference cell."""
    reference = basix.geometry(basix.CellType[shape])
    axes = (reference - reference.mean(axis=0)).T @ corners[:, :, : reference.shape[1]]
    return np.linalg.slogdet(axes).sign < 0


def right_handed(mesh: WholeMesh) -> WholeMesh:
    """The mesh with positive Jacobians, which DOLFINx does not ask for and most programs do."""
    kind = mesh.kind
    if mesh.x.shape[1] > kind.dim:
        return mesh
    mirrored = mesh.cells[:, _columns(kind, kind, _MIRRORED[kind.shape])]
    is_wrong = is_left_handed(kind.shape, mesh.x[mesh.cells[:, : kind.corners]])
    return replace(mesh, cells=np.where(is_wrong[:, None], mirrored, mesh.cells))


def entity_kind(kind: Kind, dim: int) -> Kind:
    """The type of a cell's entities of one dimension."""
    shape = basix.cell.subentity_types(basix.CellType[kind.shape])[dim][0].name
    return complete_kind(shape, kind.degree if dim else 0)


def reference_nodes(kind: Kind) -> Points:
    """Where an element's nodes lie in its reference cell."""
    return _lagrange(kind.shape, kind.degree).points


def boundary(mesh: WholeMesh) -> Indices:
    """The nodes of each boundary facet. Those of right-handed cells face outward."""
    kind = mesh.kind
    cells, sides = np.nonzero(is_boundary(mesh.x, kind, mesh.cells))
    return mesh.cells[cells[:, None], _entities(kind, kind.dim - 1)[sides]]


def with_all_nodes(mesh: WholeMesh, dim: int, vertices: Indices) -> Indices:
    """The nodes of the entities that have these vertices, as the first cell of each sees them."""
    table, width = _entities(mesh.kind, dim), vertices.shape[1]
    is_touched = np.isin(mesh.cells, vertices)
    cells, places = np.nonzero(is_touched[:, table[:, :width]].all(axis=2))
    rows = mesh.cells[cells[:, None], table[places]]
    keys = keys_of(np.concatenate([rows[:, :width], vertices]))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first[which[len(rows) :]]]


def _entities(kind: Kind, dim: int) -> Indices:
    """Which of a cell's nodes each entity has, with facets facing out of the reference cell."""
    if dim == 0:
        return np.arange(kind.corners)[:, None]
    entity, reference = entity_kind(kind, dim), basix.geometry(basix.CellType[kind.shape])

    def outward(corners: Indices) -> Indices:
        origin, *others = reference[corners[: dim + 1]]
        frame = [origin - reference.mean(axis=0), *(others - origin)]
        faces_in = dim == kind.dim - 1 and np.linalg.det(frame) < 0
        return corners[_MIRRORED[entity.shape]] if faces_in else corners

    return np.array([_columns(kind, entity, outward(c)) for c in np.array(kind.topology[dim])])


def _columns(kind: Kind, entity: Kind, corners: Sequence[int] | Indices) -> Indices:
    """Which of a cell's nodes are those of the entity that has these of its corners, in turn."""
    nodes = reference_nodes(kind)
    weights = _lagrange(entity.shape, 1).tabulate(0, reference_nodes(entity))[0, :, :, 0]
    return np.linalg.norm((weights @ nodes[corners])[:, None] - nodes, axis=2).argmin(axis=1)


def _lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    cell, variant = basix.CellType[shape], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)
