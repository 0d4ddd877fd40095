"""The design space in simplices, and where the level set crosses their edges."""

from dataclasses import replace
from itertools import combinations

import basix
import numpy as np
from scipy.spatial import KDTree

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import angles, faces, marks, measures, spans, unit
from pdeopt.linalg.layout import Array, Mask
from pdeopt.topology.fitting.samples import STATIONS, Samples


class DesignSpace:
    """A mesh of any cells, split into straight simplices on its vertices, with a density.

    Attributes:
        mesh: The simplices, with the groups.
        sizes: The mean length of the first mesh's edges at each node, before any was split.
        centres: For each simplex, the excess at the centre of the cell that it came from.
        passive: The groups of cells that are wholly solid or wholly void.
        is_passive: Whether each simplex is in one of them.
        levels: The excess at each node, as its other cells see it.
        edges: The edges of those other cells.
    """

    def __init__(self, samples: Samples) -> None:
        first, kind, self._samples = samples.mesh, samples.mesh.kind, samples
        # All is numbered by place, since the numbers of a refined mesh depend on the ranks.
        used, numbers = np.unique(first.cells[:, : kind.corners]), np.zeros(len(first.x), np.int64)
        used = used[np.lexsort(first.x[used].T)]
        numbers[used] = np.arange(len(used))
        x, vertices = first.x[used], numbers[first.cells[:, : kind.corners]]
        self._parents, self._corners = _in_order(vertices, kind.dim)
        cells, members = vertices[self._parents[:, None], self._corners], {}
        for group, rows in first.members.items():
            if group.dim == kind.dim:
                members[group] = np.flatnonzero(np.isin(self._parents, rows))
            else:
                parents, corners = _in_order(numbers[rows], group.dim)
                members[group] = numbers[rows[parents[:, None], corners]]
        shape = "triangle" if kind.dim == 2 else "tetrahedron"
        self.mesh = replace(first, x=x, cells=cells, shape=shape, degree=1, members=members)

        edges = vertices[:, kind.topology[1]].reshape(-1, 2)
        self.sizes = np.bincount(edges.ravel(), measures(x, edges).repeat(2))
        self.sizes *= (2 if first.degree > 1 else 1) / np.bincount(edges.ravel())
        self.centres = samples.centres[self._parents]
        self.passive = [
            group
            for group, rows in members.items()
            if group.dim == kind.dim and len(set(self.centres[rows] > 0)) == 1
        ]
        self.is_passive = np.zeros(len(cells), dtype=bool)
        for group in self.passive:
            self.is_passive[members[group]] = True

        # Weighted by angle, a straight border between cells comes out at the level on any mesh.
        weights = _solid_angles(x, cells) * ~self.is_passive[:, None]
        values = samples.corners[self._parents[:, None], self._corners]
        totals, shares = (
            np.bincount(cells.ravel(), w.ravel()) for w in (weights * values, weights)
        )
        self.levels = np.round(totals / np.where(shares > 0, shares, 1), 9)
        self.edges, self._edges_of = faces(cells[~self.is_passive], 2)
        self._tree = KDTree(x[cells].mean(axis=1))

    def solid_nodes(self) -> Mask:
        """Those above the level, and those on it that a solid cell has."""
        touched = marks(len(self.levels), self.mesh.cells[(self.centres > 0) & ~self.is_passive])
        return (self.levels > 0) | ((self.levels == 0) & touched)

    def crossings(self) -> Array:
        """The share of each edge, from its first node, at which the level lies; or else one half.

        The density is followed along the edge, so a sharp projection leaves no staircase. Where it
        jumps from cell to cell, a linear term takes up its differences from the nodes' levels.
        """
        samples, free = self._samples, np.flatnonzero(~self.is_passive)
        is_solid = self.solid_nodes()
        is_crossed = is_solid[self.edges[:, 0]] != is_solid[self.edges[:, 1]]
        row, place = np.nonzero(is_crossed[self._edges_of])
        edge, simplex = self._edges_of[row, place], free[row]
        ends = np.array(list(combinations(range(self._corners.shape[1]), 2))[::-1])[place]
        corners = self._corners[simplex[:, None], ends]
        is_reversed = corners[:, 0] > corners[:, 1]

        slots = np.full(len(samples.centres), -1)
        slots[samples.crossed] = np.arange(len(samples.crossed))
        slot, (i, j) = slots[self._parents[simplex]], np.sort(corners).T
        pair = i * (2 * samples.corners.shape[1] - i - 3) // 2 + j - 1
        profiles = np.zeros((len(edge), len(STATIONS)))
        profiles[slot >= 0] = samples.profiles[slot[slot >= 0], pair[slot >= 0]]
        profiles[is_reversed] = profiles[is_reversed, ::-1]
        gaps = self.levels[self.edges[edge]] - profiles[:, [0, -1]]
        profiles += gaps @ [1 - STATIONS, STATIONS]

        low, high = np.sort([profiles[:, :-1], profiles[:, 1:]], axis=0)
        solid = np.divide(high, high - low, out=1.0 * (low > 0), where=high > low).clip(0, 1)
        shares = np.where(is_solid[self.edges[edge, 0]], solid.mean(axis=1), 1 - solid.mean(axis=1))
        totals, counts = (np.bincount(edge, w, len(self.edges)) for w in (shares, None))
        return np.where(is_crossed, totals / np.maximum(counts, 1), 0.5)

    def sizes_at(self, points: Points) -> Array:
        """The first mesh's size near each point."""
        return self.sizes[self.mesh.cells[self._tree.query(points)[1]]].mean(axis=1)

    def admits(self, points: Points) -> Mask:
        """Whether each point lies in a cell that may be solid."""
        x, cells = self.mesh.x, self.mesh.cells
        near = self._tree.query(points, range(1, min(len(cells), 4 ** x.shape[1]) + 1))[1]
        rows = cells[near.ravel()]
        offsets = points.repeat(near.shape[1], axis=0) - x[rows[:, 0]]
        weights = np.linalg.solve(spans(x, rows).mT, offsets[..., None])[..., 0]
        is_within = np.minimum(weights.min(axis=1), 1 - weights.sum(axis=1)) > -1e-7
        is_open = ~self.is_passive | (self.centres > 0)
        return (is_within.reshape(near.shape) & is_open[near]).any(axis=1)


def _in_order(rows: Indices, dim: int) -> tuple[Indices, Indices]:
    """The simplices of `_split`, sorted by their nodes, and each with its nodes sorted."""
    parents, corners = _split(rows, dim)
    nodes = rows[parents[:, None], corners]
    order = np.lexsort(np.sort(nodes).T)
    return parents[order], np.take_along_axis(corners, np.argsort(nodes), axis=1)[order]


def _split(rows: Indices, dim: int) -> tuple[Indices, Indices]:
    """Simplices that fill entities of one shape: the entity of each, and its corners there.

    Each is a cone from the vertex with the least number, so neighbours split a face alike.
    """
    count, width = rows.shape
    if width == dim + 1:
        return np.arange(count), np.tile(np.arange(width), (count, 1))
    shape = basix.CellType.quadrilateral if dim == 2 else basix.CellType.hexahedron
    sides, apexes = np.array(basix.topology(shape)[dim - 1]), rows.argmin(axis=1)
    entity, side = np.nonzero((sides != apexes[:, None, None]).all(axis=2))
    base, corners = _split(rows[entity[:, None], sides[side]], dim - 1)
    return entity[base], np.c_[apexes[entity[base]], sides[side[base, None], corners]]


def _solid_angles(x: Points, cells: Indices) -> Array:
    """The angle at each corner of each simplex."""
    columns = []
    for corner in range(cells.shape[1]):
        arms = unit(spans(x, np.roll(cells, -corner, axis=1)))
        if x.shape[1] == 2:
            columns.append(angles(arms[:, 0], arms[:, 1]))
        else:
            cosines = np.vecdot(arms, np.roll(arms, 1, axis=1)).sum(axis=1)
            columns.append(2 * np.arctan2(abs(np.linalg.det(arms)), 1 + cosines))
    return np.column_stack(columns)
