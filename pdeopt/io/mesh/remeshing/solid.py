"""Remeshing in space: Mmg follows the surfaces, and is told their ridges, corners and sizes."""

import numpy as np

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing import mmg
from pdeopt.io.mesh.remeshing.motion import moved
from pdeopt.io.mesh.remeshing.simplices import (
    FLAT,
    angles,
    components,
    faces,
    fans,
    found,
    graded,
    marks,
    measures,
    normals,
    sides,
    unit,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.remeshing.wishes import Wishes
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array, Mask

_RIDGE = np.radians(60)  # Half of it suffices beside a plane.
_CORNER = np.radians(50)


def remeshed_solid(skeleton: Skeleton, wishes: Wishes) -> WholeMesh:
    """A new mesh of tetrahedra."""
    x, facets = skeleton.x, skeleton.facets
    edges, of_facets = faces(facets, 2)
    pairs, counts = sides(of_facets)
    folds = np.where(counts == 2, _folds(x, facets, edges, pairs), np.pi)

    # A plane has a node with no fold around it. The strips of a cylinder have none.
    patches = components(len(facets), pairs[folds < FLAT])
    has_level_node = ~np.isin(facets, edges[folds >= FLAT]).all(axis=1)
    is_flat, is_smooth = wishes.is_kept | wishes.is_faceted, wishes.is_smooth
    is_plane = is_flat | (np.isin(patches, patches[has_level_node]) & ~is_smooth)
    by_area = np.argsort(-measures(x, facets), kind="stable")
    largest = by_area[np.unique(patches[by_area], return_index=True)[1]]
    planes = np.where(is_plane, 1 + largest[patches], 0)  # Each is known by its largest facet.

    limits = np.array([_RIDGE, _RIDGE / 2, FLAT])[is_plane[pairs].sum(axis=1)]
    is_ridge = (counts != 2) | ((folds >= limits) & ~is_smooth[pairs].all(axis=1))
    is_ridge |= np.diff(is_flat[pairs])[:, 0] | np.diff(is_smooth[pairs])[:, 0]
    kinds, kind_of = np.unique(np.c_[skeleton.facet_labels, planes], axis=0, return_inverse=True)
    is_border = np.ptp(np.c_[skeleton.roles, planes][pairs], axis=1).any(axis=1)
    is_line = is_ridge | is_border | (found(edges, skeleton.members(1)) >= 0)
    lines = edges[is_line]
    labels = skeleton.labels(lines)

    is_exact = marks(len(edges), of_facets[wishes.is_kept])
    is_exact |= ~marks(len(edges), of_facets[~wishes.is_faceted])
    is_exact |= found(edges, skeleton.members(1, wishes.kept)) >= 0
    corners, bends = _corners(x, lines, labels, is_exact[is_line])
    corners = np.union1d(corners, skeleton.points)
    curvatures = np.maximum(bends, _curvatures(x, facets, pairs[~is_ridge]))
    sizes = graded(x, skeleton.cells, wishes.sizes_for(curvatures))

    simplices = {
        1: np.column_stack([lines, labels]),
        2: np.column_stack([facets, 1 + kind_of.ravel()]),
        3: np.column_stack([skeleton.cells, skeleton.cell_labels]),
    }
    marked = {
        "Ridges": np.flatnonzero(is_ridge[is_line]),
        "Corners": corners,
        "RequiredVertices": corners,
    }
    sagitta = np.median(wishes.sizes[facets]) * wishes.turn / 8
    new, simplices = mmg.adapted(x, simplices, sizes, marked, "-hausd", f"{sagitta:.17g}")

    simplices[2][:, 3], planes = np.vstack([(0, 0), kinds])[simplices[2][:, 3]].T
    rows, old = simplices[2][planes > 0, :3], facets[planes[planes > 0] - 1]
    moves = _on_planes(new, rows, x[old[:, 0]], normals(x, old))
    return skeleton.rebuilt(moved(new, simplices[3][:, :4], moves), simplices)


def _folds(x: Points, facets: Indices, edges: Indices, pairs: Indices) -> Array:
    """The angle by which the two facets at each edge fail to lie in one plane."""
    apexes = facets[pairs].sum(axis=2) - edges.sum(axis=1, keepdims=True)
    first, second = (normals(x, np.column_stack([edges, apex])) for apex in apexes.T)
    return angles(first, -second)


def _on_planes(x: Points, new: Indices, points: Points, axes: Points) -> Points:
    """The least moves that put each new facet into the plane through a point across an axis.

    Mmg lets nodes stray from a plane near a line where three surfaces meet.
    """
    matrices, gaps = np.zeros((len(x), 3, 3)), np.zeros((len(x), 3))
    np.add.at(matrices, new, (axes[:, :, None] * axes[:, None])[:, None])
    heights = np.vecdot(points[:, None] - x[new], axes[:, None])
    np.add.at(gaps, new, (heights * (abs(heights) > 1e-14))[..., None] * axes[:, None])
    return (np.linalg.pinv(matrices, FLAT, hermitian=True) @ gaps[..., None])[..., 0]


def _corners(x: Points, lines: Indices, labels: Indices, is_exact: Mask) -> tuple[Indices, Array]:
    """The nodes where lines end, meet or break, and the lines' curvature at all the others."""
    curvatures = np.zeros(len(x))
    if not len(lines):
        return np.empty(0, np.int64), curvatures
    nodes, of_lines = faces(lines, 1)
    pairs, counts = sides(of_lines)
    arms = x[lines[pairs].sum(axis=2) - nodes] - x[nodes]
    turns = angles(unit(arms[:, 0]), -unit(arms[:, 1]))
    is_straight = marks(len(lines), pairs[(counts == 2) & (turns < FLAT)])[pairs]
    is_polygon = is_exact[pairs].any(axis=1) | is_straight.all(axis=1)
    limits = np.select([is_polygon, is_straight.any(axis=1)], [FLAT, _CORNER / 2], _CORNER)
    is_corner = (counts != 2) | (turns > limits) | (np.ptp(labels[pairs], axis=1) > 0)
    curvatures[nodes[:, 0]] = ~is_corner * turns / np.linalg.norm(arms, axis=2).mean(axis=1)
    return nodes[is_corner, 0], curvatures


def _curvatures(x: Points, facets: Indices, joined: Indices) -> Array:
    """The surfaces' largest curvature at each node, from the spread of the normals around it."""
    around, areas, n = fans(facets, joined), measures(x, facets), normals(x, facets)

    def mean(values: Array) -> Array:
        """Over each fan, by area."""
        totals = np.zeros((around.max() + 1, *values.shape[2:]))
        np.add.at(totals, around, (values.T * areas).T)
        return (totals.T / np.bincount(around.ravel(), areas.repeat(3))).T

    # The outer product does not ask which way an interface's facets face.
    outer = np.broadcast_to((n[:, :, None] * n[:, None])[:, None], (len(n), 3, 3, 3))
    spreads, axes = np.linalg.eigh(mean(outer))
    centres = np.broadcast_to(x[facets].mean(axis=1, keepdims=True), (len(n), 3, 3))
    offsets = centres - mean(centres)[around]
    widths = mean(np.vecdot(offsets, axes[around, :, 1]) ** 2)
    floors = mean(np.broadcast_to(areas[:, None], around.shape)) / 20
    of_fans = np.sqrt(spreads[:, 1].clip(0) / np.maximum(widths, floors))
    curvatures = np.zeros(len(x))
    np.maximum.at(curvatures, facets, of_fans[around])
    return curvatures
