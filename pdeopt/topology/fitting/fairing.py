"""Small moves of the new surface: to take out its ripples, and to keep it in the design space."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.motion import freedoms, moved
from pdeopt.io.mesh.remeshing.simplices import (
    clearances,
    faces,
    marks,
    measures,
    normals,
    spans,
    unit,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array
from pdeopt.topology.fitting.space import DesignSpace

_REACH = 0.8  # In cells. A wave of 2π times this length loses half its height.
_FARTHEST = 0.4  # In cells.


def faired(mesh: WholeMesh, surface: Group, kept: list[Group], space: DesignSpace) -> WholeMesh:
    """The mesh with a smoother surface, whose rim slides along the design space's boundary.

    The normal move d minimises ∫ d² + ℓ⁶ |∇H|², with the mean curvature H linear in d. Unlike a
    penalty on H itself, that shrinks no circle, sphere or rod.
    """
    skeleton, x = Skeleton(mesh), mesh.x
    is_free = skeleton.covered([surface])
    facets, sizes = skeleton.facets[is_free], space.sizes_at(x)
    is_inner = ~marks(len(x), skeleton.facets[~is_free])
    inner = facets[is_inner[facets].all(axis=1)]
    if not len(inner):
        return mesh
    areas, masses, directions = measures(x, facets), np.zeros(len(x)), np.zeros_like(x)
    np.add.at(masses, facets, areas[:, None] / facets.shape[1])
    np.add.at(directions, facets, (areas[:, None] * normals(x, facets))[:, None])
    directions = unit(directions)

    ways = (freedoms(skeleton, is_free) @ directions[..., None])[..., 0]
    ways[skeleton.facets[skeleton.covered(kept)]] = 0
    gains = np.vecdot(ways, directions)
    nodes = np.flatnonzero(gains > 0.3)  # A node that slides along the surface cannot fair it.
    per_mass = scipy.sparse.diags_array(1 / np.where(masses > 0, masses, 1))
    laplacian = per_mass @ _stiffness(x, facets, np.ones(len(facets)))
    curvatures, slopes = np.vecdot(laplacian @ x, directions), laplacian.tocsc()[:, nodes]
    pull = slopes.T @ _stiffness(x, inner, (_REACH * sizes[inner].mean(axis=1)) ** 6)
    matrix = scipy.sparse.diags_array(masses[nodes]) + pull @ slopes
    steps = spsolve(matrix.tocsc(), -pull @ curvatures)

    # No member, wedge or gap may close.
    moves, room = np.zeros_like(x), np.tile(_FARTHEST * sizes[:, None], 2)
    np.minimum.at(room, facets, clearances(x, skeleton.facets)[is_free, None] / 4)
    steps = steps.clip(-room[nodes, 0], room[nodes, 1])
    moves[nodes] = (steps / gains[nodes])[:, None] * ways[nodes]
    is_bulk, averaging = ~marks(len(x), skeleton.facets), _averaging(mesh.cells)
    is_bulk[skeleton.points] = False
    for _ in range(3):  # The nodes below the surface make way.
        moves[is_bulk] = (averaging @ moves)[is_bulk]
    return replace(mesh, x=moved(x, mesh.cells, moves, space.admits))


def confined(mesh: WholeMesh, surface: Group, space: DesignSpace) -> WholeMesh:
    """The mesh with those nodes drawn in at which its surface bulges out of the design space."""
    skeleton, x = Skeleton(mesh), mesh.x
    nodes = np.unique(mesh.members[surface])
    if not len(nodes) or not len(nodes := nodes[~space.admits(x[nodes])]):
        return mesh
    inward = (_averaging(mesh.cells) @ x - x)[nodes, :, None]
    ways = (freedoms(skeleton, skeleton.covered([surface]))[nodes] @ inward)[..., 0]
    moves = np.zeros_like(x)
    for share in 0.7 ** np.arange(12):  # The least that suffices comes last.
        is_within = space.admits(x[nodes] + share * ways)
        moves[nodes[is_within]] = share * ways[is_within]
    return replace(mesh, x=moved(x, mesh.cells, moves))


def _averaging(cells: Indices) -> scipy.sparse.csr_array:
    """The matrix that gives each node the mean over its neighbours."""
    edges = faces(cells, 2)[0]
    rows, columns = edges.ravel(), edges[:, ::-1].ravel()
    return scipy.sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)))


def _stiffness(x: Points, facets: Indices, weights: Array) -> scipy.sparse.csr_array:
    """The matrix of ∫ weight ∇u·∇v for linear elements on the facets."""
    edges, width = spans(x, facets), facets.shape[1]
    gradients = np.vstack([-np.ones(width - 1), np.eye(width - 1)])
    blocks = gradients @ np.linalg.inv(edges @ edges.mT) @ gradients.T
    blocks *= (weights * measures(x, facets))[:, None, None]
    rows, columns = facets.repeat(width), np.tile(facets, width).ravel()
    return scipy.sparse.csr_array((blocks.ravel(), (rows, columns)), shape=(len(x), len(x)))
