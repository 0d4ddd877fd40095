"""The limits that keep a shape within its design space, and within what its mesh can resolve.

Each is linearised at the present nodes, as rows `values + jacobian @ moves <= 0`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import normals
from pdeopt.linalg.layout import Array
from pdeopt.shape.boundary import RIDGE, Boundary, Hinges
from pdeopt.shape.rays import Hits, hits
from pdeopt.shape.walls import Walls

SLACK = 2e-3  # A row holds within this. The step's subproblem treats it by a penalty.

_FINEST = 0.5  # No member, gap or radius shrinks below this share of the mesh's size.
_ROUNDING = 0.03  # The most that one step is asked to take off a fold, in radians.


class Rows(NamedTuple):
    """Some limits, whose values are free of units. The columns are the nodes' coordinates."""

    values: Array
    jacobian: scipy.sparse.csr_array


def guards(
    boundary: Boundary, x: Points, sizes: Array, walls: Walls | None, turn: float | None
) -> Rows:
    """All of them.

    Args:
        boundary: That of the mesh.
        x: Its nodes, where they are now.
        sizes: The mesh's size at each.
        walls: Those of the design space, if there is one.
        turn: The largest fold in a notch, which may be infinite. None if notches may be sharp.
    """
    # A line leaves each corner of each free facet, along that facet's normal.
    facets = boundary.facets[boundary.is_free]
    nodes, directions = facets.ravel(), normals(x, facets).repeat(boundary.dim, axis=0)
    parts = [_widths(boundary, x, sizes, nodes, directions)]
    is_outer = boundary.is_outer[boundary.is_free].repeat(boundary.dim)
    if walls is not None and is_outer.any():
        parts.append(
            _inside_walls(boundary, x, sizes, walls, nodes[is_outer], directions[is_outer])
        )
        parts.append(_around_corners(boundary, x, sizes, walls))
    if turn is not None:
        parts.append(_notches(boundary, x, sizes, turn))
    values, jacobians = zip(*parts, strict=True)
    return Rows(np.concatenate(values), scipy.sparse.vstack(jacobians, format="csr"))


def _no_worse(values: Array) -> Array:
    """What was beyond its limit before the run came near it must only not go any farther."""
    return np.where(values > SLACK, 0.0, values)


def _widths(
    boundary: Boundary, x: Points, sizes: Array, nodes: Indices, directions: Points
) -> Rows:
    """Of members and of gaps. Without it, two sides could pass through each other."""
    met = hits(x[nodes], directions, x, boundary.facets)
    met = met.where((boundary.facets[met.facets] != nodes[met.lines, None]).all(axis=1))
    # The two sides of a slit lie on each other, and either could be taken for the far one.
    met = met.where(abs(met.reach) > 1e-6 * sizes[nodes[met.lines]])
    both = [met.where(side * met.reach > 0).nearest() for side in (1, -1)]
    met = _once(Hits(*map(np.concatenate, zip(*both, strict=True))), nodes)
    own, others = nodes[met.lines], boundary.facets[met.facets]
    gaps = np.vecdot(x[others[:, 0]] - x[own], met.normals)
    weights = np.column_stack([np.ones(len(own)), -met.weights]) * np.sign(gaps)[:, None]
    values = _no_worse((_FINEST * sizes[own] - abs(gaps)) / boundary.length)
    gradients = weights[..., None] * met.normals[:, None] / boundary.length
    return _rows(x, values, np.column_stack([own, others]), gradients)


def _inside_walls(
    boundary: Boundary, x: Points, sizes: Array, walls: Walls, nodes: Indices, directions: Points
) -> Rows:
    met = hits(x[nodes], directions, *walls)
    is_ahead = np.vecdot(met.normals, directions[met.lines]) > 0
    is_ahead &= met.reach > -sizes[nodes[met.lines]]
    met = _once(met.where(is_ahead & ~boundary.is_pinned[nodes[met.lines]]).nearest(), nodes)
    own, gradients = nodes[met.lines], met.normals / boundary.length
    values = np.vecdot(x[own] - walls.x[walls.facets[met.facets, 0]], gradients)
    return _rows(x, values, own[:, None], gradients[:, None])


def _around_corners(boundary: Boundary, x: Points, sizes: Array, walls: Walls) -> Rows:
    """A re-entrant corner of the design space could pierce a facet whose nodes are all within."""
    hinges = Hinges.of(*walls)
    is_corner = hinges.folds > 1e-6
    inward = -normals(*walls)[hinges.pairs[is_corner]].sum(axis=1).repeat(boundary.dim - 1, axis=0)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    tips = walls.x[hinges.rims[is_corner].ravel()]
    facets = boundary.facets[boundary.is_free & boundary.is_outer]
    met = hits(tips, inward, x, facets)
    is_ahead = np.vecdot(met.normals, inward[met.lines]) < 0
    is_ahead &= met.reach > -sizes[facets[met.facets, 0]]
    met = met.where(is_ahead).nearest()
    own, across = facets[met.facets], met.normals / boundary.length
    values = np.vecdot(x[own[:, 0]] - tips[met.lines], across)
    return _rows(x, values, own, met.weights[..., None] * across[:, None])


def _notches(boundary: Boundary, x: Points, sizes: Array, turn: float) -> Rows:
    """In the plane a notch has a least radius too. A corner that was there keeps its angle."""
    facets, dim = boundary.facets[boundary.is_outer], boundary.dim
    hinges = Hinges.of(x, facets)
    is_free, is_sliding = (
        each[boundary.is_outer][hinges.pairs] for each in (boundary.is_free, boundary.is_sliding)
    )
    # At a plane of symmetry, a facet and its mirror image each take half of the fold.
    is_mirror = is_sliding.any(axis=1) & (abs(hinges.folds + np.pi / 2) < RIDGE[dim] / 2)
    folds, most = hinges.folds + is_mirror * np.pi / 2, np.where(is_mirror, turn / 2, turn)
    radii = _FINEST * sizes[hinges.rims[:, :1]]
    halves = np.where(is_mirror[:, None] & is_sliding, 0.0, hinges.heights / (2 * radii))
    by_radius = halves.sum(axis=1) if dim == 2 else np.inf

    values = _no_worse(folds - np.minimum(by_radius, most))
    is_round = (values != 0) & (by_radius < most)
    if dim == 2:
        is_kink = (folds > most) & (folds < RIDGE[dim]) & ~is_free.all(axis=1)
        values = np.where(is_kink, np.minimum(folds - most, _ROUNDING), values)
    pushes = normals(x, facets)[hinges.pairs] + (is_round * halves.T).T[..., None] * hinges.outward
    gradients, moves = -hinges.slopes[..., None] * pushes[:, :, None], is_free.any(axis=1)
    nodes = facets[hinges.pairs].reshape(len(values), 2 * dim)
    return _rows(x, values[moves], nodes[moves], gradients[moves])


def _once(met: Hits, nodes: Indices) -> Hits:
    """The lines from one node often meet the same facet."""
    pairs = np.column_stack([nodes[met.lines], met.facets])
    return met.where(np.unique(pairs, axis=0, return_index=True)[1])


def _rows(x: Points, values: Array, nodes: Indices, gradients: Array) -> Rows:
    """From each row's nodes, and its gradient by the place of each."""
    dim = x.shape[1]
    columns = (dim * nodes[..., None] + np.arange(dim)).ravel()
    rows = np.arange(len(values)).repeat(dim * nodes.shape[1])
    shape = len(values), x.size
    return Rows(values, scipy.sparse.csr_array((gradients.ravel(), (rows, columns)), shape=shape))
