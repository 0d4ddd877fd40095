"""The limits that keep a shape within its design space, and within what its mesh can resolve.

Each is linearised at the present nodes, as rows `values + jacobian @ moves <= 0`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import normals
from pdeopt.linalg.layout import Array
from pdeopt.shape.boundary import RIDGE, Boundary, Hinges, hat_gradients
from pdeopt.shape.rays import Hits, hits
from pdeopt.shape.walls import Walls

SLACK = 2e-3  # A row holds within this. The step's subproblem treats it by a penalty.

_FINEST = 0.5  # No member, gap or radius shrinks below this share of the mesh's size.
_NEARLY, _PARALLEL = 0.75, 0.95  # Of the least width, and the cosine between two sides.
_MENDING = 0.03  # The most that one step is asked to take off a row.


class Rows(NamedTuple):
    """Some limits, whose values are free of units. The columns are the nodes' coordinates."""

    values: Array
    jacobian: scipy.sparse.csr_array


def widths(boundary: Boundary, x: Points, sizes: Array, *, mends: bool = True) -> Rows:
    """Of members and of gaps. Without a least one, two sides could pass through each other.

    Args:
        boundary: That of the mesh.
        x: Its nodes, where they are now.
        sizes: The mesh's size at each.
        mends: Whether a wall that has become a little too thin is to grow again.
    """
    nodes, directions = _lines(x, boundary.facets[boundary.is_free])
    met = hits(x[nodes], directions, x, boundary.facets)
    met = met.where((boundary.facets[met.facets] != nodes[met.lines, None]).all(axis=1))
    # The two sides of a slit lie on each other, and either could be taken for the far one.
    met = met.where(abs(met.reach) > 1e-6 * sizes[nodes[met.lines]])
    both = [met.where(side * met.reach > 0).nearest() for side in (1, -1)]
    met = _once(Hits(*map(np.concatenate, zip(*both, strict=True))), nodes)
    own, others = nodes[met.lines], boundary.facets[met.facets]
    gaps, least = np.vecdot(x[others[:, 0]] - x[own], met.normals), _FINEST * sizes[own]
    values = (least - abs(gaps)) / boundary.length
    # A step or a new mesh may overshoot a little, which must not add up. A wedge is another matter.
    is_wall = abs(gaps) > np.maximum(_NEARLY * least, _PARALLEL * abs(met.reach))
    is_wall &= ~boundary.is_pinned[own] & mends
    weights = np.column_stack([np.ones(len(own)), -met.weights]) * np.sign(gaps)[:, None]
    gradients = weights[..., None] * met.normals[:, None] / boundary.length
    values = np.where(is_wall, np.minimum(values, _MENDING), _no_worse(values))
    return _rows(x, values, np.column_stack([own, others]), gradients)


def within(boundary: Boundary, x: Points, sizes: Array, walls: Walls) -> Rows:
    """Those that keep the body inside the walls of its design space."""
    facets = boundary.facets[boundary.is_free & boundary.is_outer]
    if not len(facets):
        return _rows(x, np.zeros(0), facets, np.zeros(0))
    parts = _inside(boundary, x, sizes, walls, facets), _around(boundary, x, sizes, walls, facets)
    return stacked(*parts)


def notches(boundary: Boundary, x: Points, sizes: Array, turn: float) -> Rows:
    """Those that keep the folds in notches below a turn, which may be infinite.

    In the plane a notch has a least radius too. A corner that was there keeps its angle.
    """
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
        values = np.where(is_kink, np.minimum(folds - most, _MENDING), values)
    pushes = normals(x, facets)[hinges.pairs] + (is_round * halves.T).T[..., None] * hinges.outward
    gradients, moves = -hinges.slopes[..., None] * pushes[:, :, None], is_free.any(axis=1)
    nodes = facets[hinges.pairs].reshape(len(values), 2 * dim)
    return _rows(x, values[moves], nodes[moves], gradients[moves])


def cells(boundary: Boundary, x: Points, least: Array) -> Rows:
    """Those that keep each cell's quality, by its logarithm."""
    quality = cell_quality(x[boundary.cells])
    is_near = quality < 2 * least
    rows, dim = boundary.cells[is_near], boundary.dim
    # The quality is volume^(2 / dim) over the sum of the squared distances from the centre.
    arms = x[rows] - x[rows].mean(axis=1, keepdims=True)
    gradients = 2 * arms / (arms**2).sum(axis=(1, 2), keepdims=True)
    gradients -= 2 / dim * hat_gradients(x, rows)
    return _rows(x, _no_worse(np.log(least / quality)[is_near]), rows, gradients)


def stacked(*parts: Rows) -> Rows:
    """One below the other."""
    values, jacobians = zip(*parts, strict=True)
    return Rows(np.concatenate(values), scipy.sparse.vstack(jacobians, format="csr"))


def _lines(x: Points, facets: Indices) -> tuple[Indices, Points]:
    """One leaves each node of each facet, along that facet's normal."""
    return facets.ravel(), normals(x, facets).repeat(x.shape[1], axis=0)


def _no_worse(values: Array) -> Array:
    """What was beyond its limit before the run came near it must only not go any farther."""
    return np.where(values > SLACK, 0.0, values)


def _inside(boundary: Boundary, x: Points, sizes: Array, walls: Walls, facets: Indices) -> Rows:
    nodes, directions = _lines(x, facets)
    met = hits(x[nodes], directions, *walls)
    is_ahead = np.vecdot(met.normals, directions[met.lines]) > 0
    is_ahead &= met.reach > -sizes[nodes[met.lines]]
    met = _once(met.where(is_ahead & ~boundary.is_pinned[nodes[met.lines]]).nearest(), nodes)
    own, gradients = nodes[met.lines], met.normals / boundary.length
    values = np.vecdot(x[own] - walls.x[walls.facets[met.facets, 0]], gradients)
    return _rows(x, values, own[:, None], gradients[:, None])


def _around(boundary: Boundary, x: Points, sizes: Array, walls: Walls, facets: Indices) -> Rows:
    """A re-entrant corner of the design space could pierce a facet whose nodes are all within."""
    hinges = Hinges.of(*walls)
    is_corner = hinges.folds > 1e-6
    inward = -normals(*walls)[hinges.pairs[is_corner]].sum(axis=1).repeat(boundary.dim - 1, axis=0)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    tips = walls.x[hinges.rims[is_corner].ravel()]
    met = hits(tips, inward, x, facets)
    is_ahead = np.vecdot(met.normals, inward[met.lines]) < 0
    is_ahead &= met.reach > -sizes[facets[met.facets, 0]]
    met = met.where(is_ahead).nearest()
    own, across = facets[met.facets], met.normals / boundary.length
    values = np.vecdot(x[own[:, 0]] - tips[met.lines], across)
    return _rows(x, values, own, met.weights[..., None] * across[:, None])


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
