"""The few smooth changes that a design may undergo, as changes of a Model's control."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.errors import on_root
from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.stopwatch import timed
from pdeopt.shape import guards
from pdeopt.shape.boundary import Boundary, hat_gradients
from pdeopt.shape.meshing import SizedMesh
from pdeopt.shape.motion import handles_of, motions
from pdeopt.shape.walls import Walls

_MOST_STRAIN = 0.4  # In any cell, in one step.


@dataclass(frozen=True)
class Chart:
    """Coordinates for the shapes near one. A unit moves a handle by the boundary's `length`.

    Attributes:
        moves: For each coordinate, the displacement of every node.
        energy: The coordinates' inner product.
        guards: The values of the geometric limits, which are to stay below zero.
        guard_jacobian: Their derivative.
        widths: How many of the first guards are those of the least width.
        x: The nodes.
        cells: The cells.
    """

    moves: Array
    energy: Array
    guards: Array
    guard_jacobian: Array
    widths: int
    x: Points
    cells: Indices

    @property
    def quality(self) -> float:
        """That of the worst cell."""
        return float(cell_quality(self.x[self.cells]).min())

    def strain(self, step: Array) -> float:
        """The largest of any cell, as a share of what one step may cause."""
        moves = (self.moves @ step[: len(self.energy)]).reshape(self.x.shape)
        gradients = moves[self.cells].mT @ hat_gradients(self.x, self.cells)
        return float(np.linalg.norm(gradients, axis=(1, 2)).max() / _MOST_STRAIN)


class Atlas:
    """Gives the Chart at any control of a problem on one mesh. Its methods are collective.

    Every rank holds the whole mesh, and rank 0 does the work.

    Args:
        sized: The undeformed mesh.
        boundary: Its boundary.
        walls: Those of the design space, if there is one.
        layout: That of the control.
        places: For each of this rank's entries, the coordinate of a node that it displaces, or -1.
        has_points: Whether the problem has limits at points, so that notches must stay round.
    """

    def __init__(
        self,
        sized: SizedMesh,
        boundary: Boundary,
        walls: Walls | None,
        layout: Layout,
        places: Indices,
        *,
        has_points: bool,
    ) -> None:
        self.boundary, self.places, self._has_points = boundary, places, has_points
        self._sized, self._walls, self._layout = sized, walls, layout
        self._handles = on_root(layout.comm, lambda: handles_of(boundary))

    def nodes(self, control: Array) -> Points:
        """Where a control puts them."""
        x, is_move = self._sized.mesh.x, self.places >= 0
        moves = np.zeros(x.size)
        moves[self.places[is_move]] = control[is_move]
        return x + self._layout.total(moves).reshape(x.shape)

    @timed("mesh motion")
    def chart(self, control: Array, *, is_last: bool) -> Chart:
        """That around a control. The last mesh of a run is not renewed, and so must not wear."""
        x = self.nodes(control)
        return on_root(self._layout.comm, lambda: self._chart(x, is_last))

    def _chart(self, x: Points, is_last: bool) -> Chart:
        sized, boundary, length = self._sized, self.boundary, self.boundary.length
        moves, energy = motions(boundary, self._handles, x)
        moves *= length
        rows = [widths := guards.widths(boundary, x, sized.sizes, mends=not is_last)]
        if self._walls:
            rows.append(guards.within(boundary, x, sized.sizes, self._walls))
        if self._has_points:
            rows.append(guards.notches(boundary, x, sized.sizes, sized.most_turn or np.inf))
        if is_last:
            rows.append(guards.cells(boundary, x, sized.least_quality(boundary)))
        values, jacobian = guards.stacked(*rows)
        energy *= length**2
        return Chart(moves, energy, values, jacobian @ moves, len(widths.values), x, boundary.cells)
