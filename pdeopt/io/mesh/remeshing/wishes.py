"""What is asked of a new mesh."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pdeopt.fem.part import Group
from pdeopt.linalg.layout import Array, Mask


class Wishes(NamedTuple):
    """Its sizes, and how it follows each facet of the old mesh's Skeleton.

    Attributes:
        sizes: The length of the edges at each old node, where nothing asks for shorter ones.
        turn: The angle from facet to facet on a curved surface, in radians.
        floor: The share of `sizes` below which curvature shortens no edge.
        kept: The groups that keep their geometry exactly.
        is_kept: The facets that do so, with the outline of their patch.
        is_faceted: Those that stay flat, while the outline of their patch may be rounded.
        is_smooth: Those that have no corner or ridge between them, at whatever angle they meet.
    """

    sizes: Array
    turn: float
    floor: float
    kept: Collection[Group]
    is_kept: Mask
    is_faceted: Mask
    is_smooth: Mask

    def sizes_for(self, curvatures: Array) -> Array:
        """The sizes at nodes with these curvatures."""
        return self.sizes / np.clip(self.sizes * curvatures / self.turn, 1, 1 / self.floor)
