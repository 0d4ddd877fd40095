"""Remeshing in space: Mmg follows the surfaces, and is told their ridges, corners and sizes."""

import numpy as np

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing import mmg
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
    is_border = (counts != 2) | (np.ptp(skeleton.roles[pairs], axis=1) > 0)
    is_ridge = (counts != 2) | _is_sharp(skeleton, wishes, edges, pairs)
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
        2: np.column_stack([facets, skeleton.facet_labels]),
        3: np.column_stack([skeleton.cells, skeleton.cell_labels]),
    }
    marked = {
        "Ridges": np.flatnonzero(is_ridge[is_line]),
        "Corners": corners,
        "RequiredVertices": corners,
    }
    sagitta = np.median(wishes.sizes[facets]) * wishes.turn / 8
    return skeleton.rebuilt(*mmg.adapted(x, simplices, sizes, marked, "-hausd", f"{sagitta:.17g}"))


def _is_sharp(skeleton: Skeleton, wishes: Wishes, edges: Indices, pairs: Indices) -> Mask:
    """Whether the two facets at each edge meet in a ridge, and not as part of a smooth surface."""
    x, facets = skeleton.x, skeleton.facets
    apexes = facets[pairs].sum(axis=2) - edges.sum(axis=1, keepdims=True)
    first, second = (normals(x, np.column_stack([edges, apex])) for apex in apexes.T)
    folds = angles(first, -second)

    # A plane has a node with no fold around it. The strips of a cylinder have none.
    is_level = folds < FLAT
    patches = components(len(facets), pairs[is_level])
    has_level_node = ~np.isin(facets, edges[~is_level]).all(axis=1)
    is_plane = np.isin(patches, patches[has_level_node])[pairs]
    is_sharp = folds > np.select(
        [is_plane.all(axis=1), is_plane.any(axis=1)], [FLAT, _RIDGE / 2], _RIDGE
    )
    is_sharp &= ~wishes.is_smooth[pairs].all(axis=1)
    is_flat = (wishes.is_kept | wishes.is_faceted)[pairs]
    is_sharp |= wishes.is_smooth[pairs[:, 0]] != wishes.is_smooth[pairs[:, 1]]
    return is_sharp | (is_flat.any(axis=1) & ~is_level) | (is_flat[:, 0] != is_flat[:, 1])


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
