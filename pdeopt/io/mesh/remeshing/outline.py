"""The curves through the boundary and the interfaces of a plane mesh, and new nodes on them."""

from collections.abc import Iterator

import numpy as np

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import (
    FLAT,
    angles,
    clearances,
    graded,
    measures,
    sides,
    unit,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.remeshing.wishes import Wishes
from pdeopt.linalg.layout import Array

_CORNER = np.radians(50)  # Above an octagon's turn. Half of it suffices where a turn stands alone.
_SAMPLES = 16  # On each old edge, for the integral of 1 / size.


class Outline:
    """A cubic on each edge of a skeleton, tangent to the circle through a node and its neighbours.

    The curves break at corners and junctions. Edges that are kept, or in line with a neighbour,
    stay straight.

    Attributes:
        sizes: The length of the new edges at each old node.
    """

    def __init__(self, skeleton: Skeleton, wishes: Wishes) -> None:
        self._x, self._edges = x, edges = skeleton.x, skeleton.facets
        lengths = measures(x, edges)
        # The end j of edge i has the number 2i + j, and its mate is the other end at its node.
        nodes, ends = edges.ravel(), np.arange(edges.size)
        pairs, counts = sides(np.unique(nodes, return_inverse=True)[1][:, None])
        self._mate = mate = ends.copy()
        mate[pairs[counts == 2]] = pairs[counts == 2, ::-1]
        own, other = ends // 2, mate // 2
        inward = unit(x[nodes[ends ^ 1]] - x[nodes])
        turns = angles(inward, -inward[mate])

        is_straight = (turns < FLAT).reshape(-1, 2).any(axis=1) & ~wishes.is_smooth
        is_straight |= wishes.is_kept | wishes.is_faceted
        beside = np.where(turns > _CORNER, 0, turns)[ends ^ 1]
        is_alone = turns > 4 * np.maximum(beside, beside[mate])
        is_alone |= is_straight[own] | is_straight[other]
        is_corner = turns > np.where(is_alone, _CORNER / 2, _CORNER)
        is_corner &= ~(wishes.is_smooth[own] & wishes.is_smooth[other])
        is_corner |= (mate == ends) | (is_straight[own] & is_straight[other] & (turns >= FLAT))
        is_corner |= wishes.is_smooth[own] != wishes.is_smooth[other]

        tangents = unit(lengths[other, None] * inward - lengths[own, None] * inward[mate])
        tangents = np.where(is_straight[other, None], -inward[mate], tangents)
        far = tangents[ends ^ 1]  # At a corner, the arc that the far end begins is carried on.
        mirrored = far - 2 * np.vecdot(far, inward)[:, None] * inward
        tangents = np.where(is_corner[:, None], mirrored, tangents)
        is_line = is_straight[own] | (is_corner & is_corner[ends ^ 1])
        tangents = np.where(is_line[:, None], inward, tangents)
        # In a neck or a wedge, a curve bulges by at most a quarter of the way to the other side.
        gaps = clearances(x, edges)
        room = gaps.min(axis=1)[own] / lengths[own]
        shares = np.minimum(room / np.maximum(angles(tangents, inward), FLAT), 1)
        tangents = unit(inward + shares[:, None] * (tangents - inward))
        self._bends = bends = angles(tangents, inward)
        # With handles of this length, a cubic is nearest to a circular arc.
        self._handles = (lengths[own] / (3 * np.cos(bends / 2) ** 2))[:, None] * tangents

        roles = skeleton.roles
        self._is_fixed = is_corner | (roles[own] != roles[other]) | np.isin(nodes, skeleton.points)
        self._is_fixed |= is_straight[own] != is_straight[other]
        self._chains = list(self._walk())

        curvatures = np.zeros(len(x))
        np.maximum.at(curvatures, nodes, 2 * np.sin(bends) / lengths[own])
        sizes = wishes.sizes_for(curvatures)
        # To be well shaped, cells must be small in a thin member, and beside a short chain.
        widths = np.where(skeleton.is_outer, gaps[:, 0], gaps.min(axis=1))
        np.minimum.at(sizes, nodes, np.maximum(2 * widths[own], wishes.floor * wishes.sizes[nodes]))
        for chain in self._chains:
            tips = nodes[[chain[0], chain[-1] ^ 1]]
            sizes[tips] = np.minimum(sizes[tips], 1.5 * lengths[chain // 2].sum())
        self.sizes = graded(x, skeleton.cells, sizes)

    def stations(self) -> list[Array]:
        """For each chain, where its new nodes lie: i + t is the share t of its i-th old edge."""
        stations = []
        for chain in self._chains:
            places = np.linspace(0, len(chain), _SAMPLES * len(chain) + 1)
            points, sizes = self._along(chain, places)
            steps = np.linalg.norm(np.diff(points, axis=0), axis=1) * 2 / (sizes[1:] + sizes[:-1])
            # However coarse the sizes are, no new node turns enough to pass for a corner.
            bends = (self._bends[chain] + self._bends[chain ^ 1]).repeat(_SAMPLES) / _SAMPLES
            count = np.append(0, np.cumsum(np.maximum(steps, bends / (0.7 * _CORNER))))
            even = np.linspace(0, count[-1], int(count[-1] + 0.7) + 1 + (count[-1] < 0.3))
            stations.append(np.interp(even, count, places))
        return stations

    def segments(self, stations: list[Array]) -> tuple[Points, Array, Indices, Indices]:
        """The nodes at these stations, their sizes, and the segments that join them.

        The old nodes come first. Last comes, for each segment, the end of an old edge from which
        it runs the same way.
        """
        x, sizes, segments, sources, count = [self._x], [self.sizes], [], [], len(self._x)
        for chain, places in zip(self._chains, stations, strict=True):
            points, own_sizes = self._along(chain, places[1:-1])
            first, last = self._edges.ravel()[[chain[0], chain[-1] ^ 1]]
            nodes = np.r_[first, count : count + len(points), last]
            count += len(points)
            x.append(points)
            sizes.append(own_sizes)
            segments.append(np.column_stack([nodes[:-1], nodes[1:]]))
            sources.append(chain[places[:-1].astype(int)])
        return np.vstack(x), np.concatenate(sizes), np.vstack(segments), np.concatenate(sources)

    def _along(self, chain: Indices, places: Array) -> tuple[Points, Array]:
        """The points of a chain's curve, and the sizes there."""
        which = np.minimum(places.astype(int), len(chain) - 1)
        end, t = chain[which], (places - which)[:, None]
        first, last = self._edges.ravel()[[end, end ^ 1]]
        chord, (out, back) = self._x[last] - self._x[first], self._handles[[end, end ^ 1]]
        offset = t**2 * (3 - 2 * t) * chord + 3 * t * (1 - t) * ((1 - t) * out + t * back)
        sizes = self.sizes[first] + t[:, 0] * (self.sizes[last] - self.sizes[first])
        return self._x[first] + offset, sizes

    def _walk(self) -> Iterator[Indices]:
        """The chains between fixed nodes, then the loops, as the ends where they enter edges."""
        is_seen = np.zeros(len(self._edges), dtype=bool)
        for start in np.argsort(~self._is_fixed, kind="stable"):
            chain, end = list[int](), start
            while not is_seen[end // 2] and not (chain and self._is_fixed[end]):
                is_seen[end // 2] = True
                chain.append(end)
                end = self._mate[end ^ 1]
            if chain:
                yield np.array(chain)
