"""Where lines meet facets."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import normals, spans
from pdeopt.linalg.layout import Array

_CANDIDATES = 96  # The facets with the nearest centres are tried.
_GRAZING = 0.2  # The cosine below which a line runs along a facet rather than into it.
_MARGIN = 1e-3  # No line may slip between two facets.
_BATCH = 2000


class Hits(NamedTuple):
    """Pairs of a line and a facet that it meets.

    Attributes:
        lines: The number of the line.
        facets: That of the facet.
        reach: The distance from the line's origin, which is negative behind it.
        weights: The barycentric coordinates of the place.
        normals: The facet's.
    """

    lines: Indices
    facets: Indices
    reach: Array
    weights: Array
    normals: Points

    def where(self, chosen: np.ndarray) -> "Hits":
        """Some of them."""
        return Hits(*(column[chosen] for column in self))

    def nearest(self) -> "Hits":
        """One for each line that has any."""
        order = np.lexsort((abs(self.reach), self.lines))
        return self.where(order[np.unique(self.lines[order], return_index=True)[1]])


def hits(origins: Points, directions: Points, x: Points, facets: Indices) -> Hits:
    """Those of the lines through some points with nearby facets."""
    tree, n = KDTree(x[facets].mean(axis=1)), normals(x, facets)
    duals = np.linalg.pinv(spans(x, facets))
    count, found = min(_CANDIDATES, len(facets)), []
    for lines in np.array_split(np.arange(len(origins)), 1 + len(origins) // _BATCH):
        tried = tree.query(origins[lines], range(1, count + 1))[1].ravel()
        lines = lines.repeat(count)  # noqa: PLW2901
        cosines = np.vecdot(n[tried], directions[lines])
        is_across = abs(cosines) > _GRAZING
        offsets = origins[lines] - x[facets[tried, 0]]
        reach = -np.vecdot(n[tried], offsets) / np.where(is_across, cosines, 1.0)
        others = np.einsum("pi,pij->pj", offsets + reach[:, None] * directions[lines], duals[tried])
        weights = np.column_stack([1 - others.sum(axis=1), others])
        is_hit = is_across & (weights.min(axis=1, initial=0.0) > -_MARGIN)
        found.append(Hits(lines, tried, reach, weights, n[tried]).where(is_hit))
    return Hits(*map(np.concatenate, zip(*found, strict=True)))
