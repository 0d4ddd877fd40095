"""Simplices as rows of node numbers."""

from itertools import combinations
from math import factorial

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from pdeopt.io.mesh.data import Indices, Points, keys_of
from pdeopt.linalg.layout import Array, Mask

FLAT = 1e-6  # Facets that meet at a smaller angle lie in one line or plane.


def faces(rows: Indices, size: int) -> tuple[Indices, Indices]:
    """The distinct faces with `size` nodes, as sorted rows, and the faces of each simplex.

    Among a simplex's facets, the i-th lies opposite its i-th node.
    """
    choices = list(combinations(range(rows.shape[1]), size))[::-1]
    every = np.sort(rows[:, choices].reshape(-1, size), axis=1)
    _, first, which = np.unique(keys_of(every), return_index=True, return_inverse=True)
    return every[first], which.reshape(len(rows), len(choices))


def sides(faces_of: Indices) -> tuple[Indices, Indices]:
    """For each face, the first and the last simplex that have it, and how many do."""
    order = np.argsort(faces_of.ravel(), kind="stable") // faces_of.shape[1]
    counts = np.bincount(faces_of.ravel())
    ends = np.cumsum(counts)
    return np.column_stack([order[ends - counts], order[ends - 1]]), counts


def found(rows: Indices, among: Indices) -> Indices:
    """Where each row is among others, whatever the order of its nodes, or else -1."""
    keys = np.unique(keys_of(np.vstack([rows, among])), return_inverse=True)[1]
    places = np.full(len(keys), -1)
    places[keys[len(rows) :]] = np.arange(len(among))
    return places[keys[: len(rows)]]


def components(count: int, pairs: Indices) -> Indices:
    """For each of `count` things, the number of the piece into which the pairs join it."""
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def fans(rows: Indices, joined: Indices) -> Indices:
    """A number for each corner, shared by those at one node whose simplices are joined around it.

    Args:
        rows: The simplices.
        joined: Pairs of them that share a facet.
    """
    pair, i, j = np.nonzero(rows[joined[:, 0], :, None] == rows[joined[:, 1], None, :])
    links = joined[pair] * rows.shape[1] + np.column_stack([i, j])
    return components(rows.size, links).reshape(rows.shape)


def spans(x: Points, rows: Indices) -> Points:
    """The vectors from each simplex's first node to its others."""
    return x[rows[:, 1:]] - x[rows[:, :1]]


def measures(x: Points, rows: Indices) -> Array:
    """The length, area or volume of each simplex, and 1 for a point."""
    edges = spans(x, rows)
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / factorial(edges.shape[1])


def normals(x: Points, facets: Indices) -> Points:
    """Unit normals, to the right of an edge, or to the side where a triangle runs anticlockwise."""
    edges = spans(x, facets)
    return unit(edges[:, 0, ::-1] * (1, -1) if x.shape[1] == 2 else np.cross(*edges.swapaxes(0, 1)))


def unit(vectors: Points) -> Points:
    """The directions of vectors, or zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def angles(a: Points, b: Points) -> Array:
    """Those between unit vectors, accurate also near 0 and π."""
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def flipped(rows: Indices, where: Mask) -> Indices:
    """The same simplices, some with the other orientation."""
    return np.where(where[:, None], rows[:, [1, 0, *range(2, rows.shape[1])]], rows)


def right_handed(x: Points, cells: Indices) -> Indices:
    """The same cells, each with a positive volume."""
    return flipped(cells, np.linalg.det(spans(x, cells)) < 0)


def facing_out(x: Points, facets: Indices, cells: Indices) -> Indices:
    """The same facets, each with its normal pointing out of the cell that is given for it."""
    inward = x[cells].mean(axis=1) - x[facets[:, 0]]
    return flipped(facets, np.vecdot(normals(x, facets), inward) > 0)


def clearances(x: Points, facets: Indices) -> Array:
    """How far it is from each facet's centre to a nearby one: against its normal, and along it."""
    centres, dim = x[facets].mean(axis=1), x.shape[1]
    near = KDTree(centres).query(centres, range(2, min(len(facets), 16 * dim) + 1))[1]
    own, other = np.arange(len(facets)).repeat(near.shape[1]), facets[near.ravel()]
    frames = np.concatenate([spans(x, other), -normals(x, facets)[own, None]], axis=1).mT
    is_facing = abs(np.linalg.det(frames)) > FLAT * measures(x, facets)[near.ravel()]
    offsets = (centres[own] - x[other[:, 0]])[is_facing, :, None]
    *weights, reach = np.linalg.solve(frames[is_facing], offsets)[..., 0].T
    is_hit = (np.min(weights, axis=0) > -FLAT) & (np.sum(weights, axis=0) < 1 + FLAT)
    gaps = np.full((len(facets), 2), np.inf)
    np.minimum.at(gaps, (own[is_facing][is_hit], 1 * (reach[is_hit] > 0)), abs(reach[is_hit]))
    return gaps


def marks(count: int, chosen: Indices) -> Mask:
    """Whether each of `count` things is chosen."""
    mask = np.zeros(count, dtype=bool)
    mask[chosen] = True
    return mask


def graded(x: Points, cells: Indices, sizes: Array, slope: float = 0.3) -> Array:
    """The largest sizes, up to the given ones, that grow along no edge faster than `slope`."""
    edges, count = faces(cells, 2)[0], len(x)
    from_source = np.column_stack([np.full(count, count), np.arange(count)])
    weights = np.concatenate([slope * measures(x, edges), sizes])
    ends = np.vstack([edges, from_source]).astype(np.int32)
    graph = scipy.sparse.csr_array((weights, tuple(ends.T)), shape=(count + 1, count + 1))
    return csgraph.dijkstra(graph, directed=False, indices=count)[:count]
