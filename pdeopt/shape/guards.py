"""The limits that keep a shape within its design space, and within what its mesh can resolve.

Each is linearised at the present nodes, as rows `values + jacobian @ moves <= 0`.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from pdeopt.io.export.triangles import of_mesh
from pdeopt.io.mesh import sides
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import normals
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array
from pdeopt.shape.boundary import Boundary, Hinges
from pdeopt.shape.rays import Hits, hits

WALLS, WIDTH, CURVATURE = "the design space", "the least width", "the least radius"

_WIDTH = 0.5  # No member or gap narrows below this share of the mesh's size.
_NOTCH = np.radians(40)  # In space, no fold between two facets deepens beyond this.


class Rows(NamedTuple):
    """Some limits, whose values are free of units. The columns are the nodes' coordinates."""

    values: Array
    jacobian: scipy.sparse.csr_array


class Walls(NamedTuple):
    """The boundary of a design space, in lines or triangles that face out of it."""

    x: Points
    facets: Indices

    @classmethod
    def of(cls, space: WholeMesh) -> Self:
        """A curved one is taken as straight between its nodes."""
        if space.kind.dim == 3:
            x, numbers = np.unique(of_mesh(space).reshape(-1, 3), axis=0, return_inverse=True)
            return cls(x, numbers.reshape(-1, 3))
        edges = sides.boundary(sides.right_handed(space))
        chains = np.column_stack([edges[:, 0], edges[:, 2:], edges[:, 1]])
        facets = np.stack([chains[:, :-1], chains[:, 1:]], axis=2).reshape(-1, 2)
        is_turned = _signed_area(space.x, facets) < 0
        return cls(space.x, facets[:, ::-1] if is_turned else facets)


def _signed_area(x: Points, edges: Indices) -> float:
    return float(np.linalg.det(x[edges] - x[0]).sum())


def guards(
    boundary: Boundary, x: Points, sizes: Array, walls: Walls | None, *, rounds_notches: bool
) -> Mapping[str, Rows]:
    """The rows of each kind.

    Args:
        boundary: That of the mesh.
        x: Its nodes, where they are now.
        sizes: The mesh's size at each.
        walls: Those of the design space, if there is one.
        rounds_notches: Whether no notch may be sharper than the mesh can resolve.
    """
    # A line leaves each corner of each free facet, along that facet's normal.
    facets = boundary.facets[boundary.is_free]
    nodes, directions = facets.ravel(), normals(x, facets).repeat(boundary.dim, axis=0)
    rows = {WIDTH: _widths(boundary, x, sizes, nodes, directions)}
    if walls is not None:
        is_outer = boundary.is_outer[boundary.is_free].repeat(boundary.dim)
        rows[WALLS] = stacked(
            _inside_walls(boundary, x, sizes, walls, nodes[is_outer], directions[is_outer]),
            _around_corners(boundary, x, sizes, walls),
        )
    if rounds_notches:
        rows[CURVATURE] = _notches(boundary, x, sizes)
    return rows


def stacked(*parts: Rows) -> Rows:
    """One below the other."""
    values, jacobians = zip(*parts, strict=True)
    return Rows(np.concatenate(values), scipy.sparse.vstack(jacobians, format="csr"))


def _widths(
    boundary: Boundary, x: Points, sizes: Array, nodes: Indices, directions: Points
) -> Rows:
    """A member or a gap that is already narrower than the least width only keeps its own."""
    met = hits(x[nodes], directions, x, boundary.facets)
    met = met.where((boundary.facets[met.facets] != nodes[met.lines, None]).all(axis=1))
    # The two sides of a slit lie on each other, and either could be taken for the far one.
    met = met.where(abs(met.reach) > 1e-6 * sizes[nodes[met.lines]])
    both = [met.where(side * met.reach > 0).nearest() for side in (1, -1)]
    met = _once(Hits(*map(np.concatenate, zip(*both, strict=True))), nodes)
    own, others = nodes[met.lines], boundary.facets[met.facets]
    gaps = np.vecdot(x[others[:, 0]] - x[own], met.normals)
    weights = np.column_stack([np.ones(len(own)), -met.weights]) * np.sign(gaps)[:, None]
    values = np.minimum(_WIDTH * sizes[own] - abs(gaps), 0.0)
    gradients = weights[..., None] * met.normals[:, None] / boundary.length
    return _rows(x, values / boundary.length, np.column_stack([own, others]), gradients)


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


def _notches(boundary: Boundary, x: Points, sizes: Array) -> Rows:
    """In the plane the least radius is the mesh's size. A corner that was there only keeps its angle."""
    facets = boundary.facets[boundary.is_outer]
    hinges, is_free = Hinges.of(x, facets), boundary.is_free[boundary.is_outer]
    hinges = Hinges(*(column[is_free[hinges.pairs].any(axis=1)] for column in hinges))
    is_round = is_free[hinges.pairs].all(axis=1) & ~boundary.is_feature[hinges.rims[:, 0]]
    is_round &= boundary.dim == 2
    radii = sizes[hinges.rims[:, 0]]
    # Each facet's half of the turn that the least radius allows.
    halves = hinges.heights / (2 * radii[:, None])
    allowed = halves.sum(axis=1) if boundary.dim == 2 else np.full(len(radii), _NOTCH)
    values = hinges.folds - allowed
    pushes = normals(x, facets)[hinges.pairs] + (is_round * halves.T).T[..., None] * hinges.outward
    gradients = -hinges.slopes[..., None] * pushes[:, :, None]
    nodes = facets[hinges.pairs].reshape(len(values), -1)
    return _rows(x, np.where(is_round, values, np.minimum(values, 0.0)), nodes, gradients)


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
