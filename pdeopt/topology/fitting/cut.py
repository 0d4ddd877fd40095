"""Cutting simplices along a level set, and moving nodes onto it that would leave slivers.

The warping is that of Labelle and Shewchuk, "Isosurface stuffing".
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pdeopt.io.mesh.data import Indices
from pdeopt.io.mesh.remeshing.motion import moved
from pdeopt.io.mesh.remeshing.simplices import found, marks
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array, Mask
from pdeopt.topology.fitting.space import DesignSpace

NEAR = 0.25  # No edge is cut nearer to an end than this share of its length.


class Cut(NamedTuple):
    """The design space with the level set among its facets.

    Attributes:
        mesh: Its old nodes come first, then one on each edge that was cut.
        is_solid: Whether each cell is.
        is_passive: Whether it is in a passive region.
        is_snapped: The old nodes that now lie on the level set.
        edges: The edges that were cut.
    """

    mesh: WholeMesh
    is_solid: Mask
    is_passive: Mask
    is_snapped: Mask
    edges: Indices


def cut(space: DesignSpace, is_solid: Mask, shares: Array, freedoms: Array, is_held: Mask) -> Cut:
    """Part the solid nodes from the others.

    Args:
        space: The design space.
        is_solid: Whether each node is.
        shares: Where the level set would cross each of the space's edges.
        freedoms: The projector on the directions in which each node may move.
        is_held: The nodes that must stay off the level set.
    """
    mesh, x = space.mesh, space.mesh.x
    is_crossed = is_solid[space.edges[:, 0]] != is_solid[space.edges[:, 1]]
    edges, shares = space.edges[is_crossed], shares[is_crossed]
    points = x[edges[:, 0]] + shares[:, None] * (x[edges[:, 1]] - x[edges[:, 0]])

    # A node goes to the nearest crossing that it may move to. If there is none, that comes to it.
    nodes = np.where(shares < 0.5, *edges.T)
    is_near = (np.minimum(shares, 1 - shares) < NEAR) & ~is_held[nodes]
    nodes, ways = nodes[is_near], (points - x[nodes])[is_near]
    lengths = np.linalg.norm(ways, axis=1)
    allowed = (freedoms[nodes] @ ways[..., None])[..., 0]
    is_barred = np.linalg.norm(allowed - ways, axis=1) > 1e-6 * lengths
    order = np.lexsort((lengths, is_barred))
    snapped, best = np.unique(nodes[order], return_index=True)
    moves = np.zeros_like(x)
    is_snapped = marks(len(x), snapped) | ((space.levels == 0) & ~is_held)
    moves[snapped] = (allowed * ~is_barred[:, None])[order[best]]
    x = moved(x, mesh.cells, moves)

    is_left = ~is_snapped[edges].any(axis=1)
    edges, shares = edges[is_left], shares[is_left].clip(NEAR, 1 - NEAR)
    points = x[edges[:, 0]] + shares[:, None] * (x[edges[:, 1]] - x[edges[:, 0]])
    cells, parents = _bisected(mesh.cells, edges, len(x))
    members = {
        group: np.flatnonzero(np.isin(parents, rows))
        if group.dim == x.shape[1]
        else _bisected(rows, edges, len(x))[0]
        for group, rows in mesh.members.items()
    }

    signs = np.append(np.where(is_solid, 1, -1) * ~is_snapped, np.zeros(len(edges)))
    # A cell with all its nodes on the level set goes by their levels, or else by its centre.
    leanings = (space.levels[mesh.cells].sum(axis=1) + 1e-6 * space.centres)[parents]
    sides = np.where(signs[cells].any(axis=1), signs[cells].sum(axis=1), leanings)
    is_passive = space.is_passive[parents]
    mesh = replace(mesh, x=np.vstack([x, points]), cells=cells, members=members)
    is_inside = np.where(is_passive, space.centres[parents], sides) > 0
    return Cut(mesh, is_inside, is_passive, is_snapped, edges)


def _bisected(rows: Indices, edges: Indices, first: int) -> tuple[Indices, Indices]:
    """Simplices split at the node `first + i` on each edge i, and the parent of each piece.

    All take their edges in the same order, so neighbours split a face alike.
    """
    pairs, parents = np.array(list(combinations(range(rows.shape[1]), 2))), np.arange(len(rows))
    if not len(pairs):
        return rows, parents
    is_open = marks(first, edges)[rows].sum(axis=1) > 1
    done = [(rows[~is_open], parents[~is_open])]
    rows, parents = rows[is_open], parents[is_open]
    while len(rows):
        which = found(rows[:, pairs].reshape(-1, 2), edges).reshape(len(rows), -1)
        is_open = which.max(axis=1) >= 0
        done.append((rows[~is_open], parents[~is_open]))
        which, parents = which[is_open], np.tile(parents[is_open], 2)
        rows = np.tile(rows[is_open], (2, 1))
        ends = pairs[which.argmax(axis=1)].T.ravel()
        rows[np.arange(len(rows)), ends] = first + np.tile(which.max(axis=1), 2)
    pieces, origins = zip(*done, strict=True)
    return np.vstack(pieces), np.concatenate(origins)
