"""Measures of a WholeMesh of simplices, for the tests of fitting and remeshing."""

from collections import Counter
from itertools import combinations
from math import factorial

import numpy as np

from pdeopt.fem.quality import cell_quality


def rows_of(body, name=None):
    """The simplices of a group, or all cells."""
    if name is None:
        return body.cells
    (group,) = [group for group in body.members if body.names.get(group) == name]
    return body.cells[body.members[group]] if group.dim == body.kind.dim else body.members[group]


def measure(body, name=None):
    rows = rows_of(body, name)
    edges = body.x[rows[:, 1:]] - body.x[rows[:, :1]]
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT))).sum() / factorial(edges.shape[1])


def points(body, name):
    return body.x[np.unique(rows_of(body, name))]


def quality(body):
    return cell_quality(body.x[body.cells]).min()


def boundary(body):
    """Its facets, once it is known that they form closed manifolds."""
    dim = body.kind.dim
    facets = Counter(f for cell in np.sort(body.cells).tolist() for f in combinations(cell, dim))
    assert set(facets.values()) <= {1, 2}
    outer = [facet for facet, count in facets.items() if count == 1]
    assert set(Counter(rim for f in outer for rim in combinations(f, dim - 1)).values()) == {2}
    return np.array(outer)


def rim(body):
    """The points on the boundary."""
    return body.x[np.unique(boundary(body))]


def turns(body):
    """The angle in degrees at each node on the boundary of a plane body, in the order of `rim`."""
    ends = boundary(body)
    ends = np.vstack([ends, ends[:, ::-1]])
    arms = np.diff(body.x[ends[np.argsort(ends[:, 0])]], axis=1)[:, 0] @ (1, 1j)
    return abs(np.angle(-arms[::2] / arms[1::2], deg=True))


def euler(body):
    """In the plane, the number of pieces less that of holes."""
    cells, sizes = np.sort(body.cells).tolist(), range(1, body.kind.dim + 2)
    return sum((-1) ** (n - 1) * len({f for c in cells for f in combinations(c, n)}) for n in sizes)
