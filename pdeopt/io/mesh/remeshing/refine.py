"""Uniform refinement, for cells of any shape and degree."""

from dataclasses import replace
from itertools import product

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Part
from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Indices, Points, keys_of
from pdeopt.io.mesh.whole import WholeMesh, distributed, whole

# A child's corner (i, j) lies halfway between the corners i and j of its parent.
_TIPS = [[(i, j) for j in range(4)] for i in range(4)]
_DIAGONALS = [(0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)]  # From the middle of ab to that of cd.
_TRIANGLES = [*(tip[:3] for tip in _TIPS[:3]), [(1, 2), (0, 2), (0, 1)]]


def refine(part: Part | Mesh) -> Part:
    """The same body and groups with every edge halved, for a finer analysis. Collective.

    The geometry stays as it is, so a polygon that stands for a curve becomes no rounder.
    """
    if not isinstance(part, Part | Mesh):
        raise ProblemError(f"`part` must be a Part or a DOLFINx mesh, not a {type(part).__name__}.")
    gathered, mesh = whole(part), part.mesh if isinstance(part, Part) else part
    return distributed(gathered and refined(gathered), mesh.comm)


def refined(mesh: WholeMesh, *, alike: bool = False) -> WholeMesh:
    """The same geometry and groups, with every edge halved.

    The children of cell c are the cells 2ᵈc to 2ᵈ(c + 1) − 1, in d dimensions. A tetrahedron
    can be split in three ways. It takes the best, or with `alike` the first of `children`.
    """
    kind, cell = mesh.kind, basix.CellType[mesh.shape]
    element, steps = _element(cell, mesh.degree), 2 * mesh.degree
    places = _element(cell, 1).tabulate(0, element.points)[0, :, :, 0] @ children(cell)
    lattice, child_nodes = _distinct(places, steps)

    # Neighbours know a node that they share by the weights of the old vertices in it.
    vertices = mesh.cells[:, : kind.corners]
    lower = {g: rows for g, rows in mesh.members.items() if g.dim < kind.dim and len(rows)}
    codes, splits = [_codes(cell, vertices, lattice, steps**kind.dim)], []
    for group, rows in lower.items():
        entity = basix.cell.subentity_types(cell)[group.dim][0]
        points, (split,) = _distinct(children(entity), 2)
        own = _codes(entity, rows, points, steps**kind.dim)
        codes.append(np.pad(own, [(0, 0), (0, kind.corners - rows.shape[1])]))
        splits.append(split)
    _, first, numbers = np.unique(keys_of(np.vstack(codes)), return_index=True, return_inverse=True)
    of_cells, *of_groups = np.split(numbers, np.cumsum([len(each) for each in codes])[:-1])

    # Offsets from a vertex leave a coordinate that all nodes of a cell share exactly as it is.
    nodes = mesh.x[mesh.cells]
    x = nodes[:, :1] + element.tabulate(0, lattice)[0, :, :, 0] @ (nodes - nodes[:, :1])
    x = x.reshape(-1, mesh.x.shape[1])[first]
    of_cells = of_cells.reshape(len(nodes), -1)
    old = np.linalg.norm(element.points[:, None] - lattice, axis=2).argmin(axis=1)
    x[of_cells[:, old]] = nodes

    has_choice = len(child_nodes) > 1 and not alike
    chosen = child_nodes[_best_ways(nodes[:, :4]) if has_choice else [0] * len(nodes)]
    cells = of_cells[np.arange(len(nodes))[:, None, None], chosen].reshape(-1, kind.size)
    members = {
        group: (2**kind.dim * rows[:, None] + np.arange(2**kind.dim)).ravel()
        for group, rows in mesh.members.items()
        if group.dim == kind.dim
    }
    for (group, rows), found, split in zip(lower.items(), of_groups, splits, strict=True):
        members[group] = found.reshape(len(rows), -1)[:, split].reshape(-1, rows.shape[1])
    return replace(mesh, x=x, cells=cells, members=mesh.members | members)


def _element(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    nodes = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, nodes)


def children(cell: basix.CellType) -> Points:
    """Their corners in the reference cell: by way of splitting, child, corner and axis."""
    if cell == basix.CellType.point:
        return np.zeros((1, 1, 1, 1))
    corners = np.asarray(basix.geometry(cell), np.float64)
    if cell == basix.CellType.triangle:
        ways = [_TRIANGLES]
    elif cell == basix.CellType.tetrahedron:
        ways = [
            _TIPS + [[(a, b), (c, d), *rim] for rim in product([(a, c), (b, d)], [(a, d), (b, c)])]
            for a, b, c, d in _DIAGONALS
        ]
    else:
        return (corners[None, :, None] + corners) / 2
    return corners[np.array(ways)].mean(axis=-2)


def _distinct(places: Points, steps: int) -> tuple[Points, Indices]:
    """The different points among some on a lattice, and which of them each one is."""
    rows = np.rint(places * steps).astype(np.int64).reshape(-1, places.shape[-1])
    points, which = np.unique(rows, axis=0, return_inverse=True)
    return points / steps, which.reshape(places.shape[:-1])


def _codes(cell: basix.CellType, vertices: Indices, points: Points, unit: int) -> Indices:
    """A row for each point of each entity, with a number for each vertex and its weight there."""
    is_point = cell == basix.CellType.point
    shares = np.ones((1, 1)) if is_point else _element(cell, 1).tabulate(0, points)[0, :, :, 0]
    weights = np.rint(unit * shares).astype(np.int64)
    return np.where(weights, unit * vertices[:, None] + weights, 0).reshape(-1, vertices.shape[1])


def _best_ways(corners: Points) -> Indices:
    """For each tetrahedron, the diagonal of its inner octahedron that gives the best children."""
    inner = children(basix.CellType.tetrahedron)[:, 4:]
    edges = corners[:, 1:] - corners[:, :1]
    least = np.array([np.min([cell_quality(child @ edges) for child in way], 0) for way in inner])
    return np.argmax(least >= least.max(axis=0) - 1e-9, axis=0)
