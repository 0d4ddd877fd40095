"""The few smooth changes that a design may undergo, as changes of a Model's control."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pdeopt.core.errors import on_root
from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.linalg.layout import Array, Layout
from pdeopt.shape.boundary import Boundary, hat_gradients
from pdeopt.shape.guards import Walls, guards
from pdeopt.shape.motion import handles_of, motions

_MOST_STRAIN = 0.4  # In any cell, in one step.
_OUT_OF_REACH = -1.0  # A guard that is so far from its limit cannot bind within a step.


class Guard(NamedTuple):
    """The limits `values + jacobian @ step <= 0` of one kind."""

    values: Array
    jacobian: Array


@dataclass(frozen=True)
class Chart:
    """Coordinates for the shapes near one. A unit moves a handle by the boundary's `length`.

    Attributes:
        moves: For each coordinate, the displacement of every node.
        energy: The inner product.
        guards: The geometric limits, by name.
        x: The nodes.
        cells: The cells.
    """

    moves: Array
    energy: Array
    guards: dict[str, Guard]
    x: Points
    cells: Indices

    def excess(self, step: Array) -> float:
        """The largest strain of a cell in a step, as a share of what one step may cause."""
        moves = (self.moves @ step).reshape(self.x.shape)
        gradients = moves[self.cells].mT @ hat_gradients(self.x, self.cells)
        return float(np.linalg.norm(gradients, axis=(1, 2)).max() / _MOST_STRAIN)


class Atlas:
    """Gives the Chart at any control of a problem on one mesh. Its methods are collective.

    Every rank holds the whole mesh, and rank 0 does the work.

    Args:
        boundary: That of the mesh.
        x: Its undeformed nodes.
        sizes: The mesh's size at each.
        walls: Those of the design space, if there is one.
        layout: That of the control.
        places: For each of this rank's entries, the coordinate that it displaces, or -1.
        rounds_notches: Whether no notch may be sharper than the mesh can resolve.
    """

    def __init__(
        self,
        boundary: Boundary,
        x: Points,
        sizes: Array,
        walls: Walls | None,
        layout: Layout,
        places: Indices,
        *,
        rounds_notches: bool,
    ) -> None:
        self.boundary, self.places, self._x, self._layout = boundary, places, x, layout
        self._sizes, self._walls, self._rounds_notches = sizes, walls, rounds_notches
        self.handles = on_root(layout.comm, lambda: handles_of(boundary))

    def nodes(self, control: Array) -> Points:
        """Where a control puts them."""
        moves, is_move = np.zeros(self._x.size), self.places >= 0
        moves[self.places[is_move]] = control[is_move]
        return self._x + self._layout.total(moves).reshape(self._x.shape)

    def quality(self, control: Array) -> float:
        """That of the worst cell."""
        return float(cell_quality(self.nodes(control)[self.boundary.cells]).min())

    def chart(self, control: Array) -> Chart:
        """That around a control."""
        x = self.nodes(control)
        return on_root(self._layout.comm, lambda: self._chart(x))

    def _chart(self, x: Points) -> Chart:
        boundary = self.boundary
        moves, energy = motions(boundary, self.handles, x)
        moves, energy = boundary.length * moves, boundary.length**2 * energy
        rows = guards(boundary, x, self._sizes, self._walls, rounds_notches=self._rounds_notches)
        near = {name: _near(*each, moves) for name, each in rows.items()}
        return Chart(moves, energy, near, x, boundary.cells)


def _near(values: Array, jacobian: scipy.sparse.csr_array, moves: Array) -> Guard:
    is_near = values > _OUT_OF_REACH
    return Guard(values[is_near], jacobian[is_near] @ moves)
