"""Proper orthogonal decomposition of distributed snapshots, and Galerkin projection."""

from collections import deque

import numpy as np
import scipy.linalg

from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.sparse import Operator

_RESOLVED = 1e-13  # A Gram matrix says nothing of eigenvalues below this share of the largest.


class Snapshots:
    """The latest solutions, each of unit length. Its methods are collective.

    Attributes:
        count: How many there have been.
        vectors: Those that are kept.
    """

    def __init__(self, layout: Layout, capacity: int | None) -> None:
        self._layout, self.count = layout, 0
        self.vectors: deque[Array] = deque(maxlen=capacity)

    def add(self, vector: Array) -> None:
        """Keep a solution, and forget the oldest if there is no room."""
        if length := self._layout.norm(vector):
            self.vectors.append(vector / length)
            self.count += 1

    def modes(self, energy: float) -> Array:
        """The fewest orthonormal modes, one in each row, that hold this share of the energy.

        They come from the small Gram matrix: Sirovich's method of snapshots.
        """
        if not self.vectors:
            return np.empty((0, self._layout.owned))
        snapshots = np.array(self.vectors)
        values, vectors = self._layout.comm.bcast(
            np.linalg.eigh(self._layout.total(snapshots @ snapshots.T))
        )
        left_out = np.cumsum(values.clip(0)) / values.sum()
        kept = (left_out > 1 - energy) & (values > _RESOLVED * values[-1])
        kept[-1] = True
        return (vectors[:, kept] / np.sqrt(values[kept])).T[::-1] @ snapshots


class Galerkin:
    """Solves A x = b within a space that may grow, so that the residual is orthogonal to it.

    Its methods are collective.

    Args:
        layout: That of the vectors.
        operator: A.
        modes: Orthonormal rows that span the space at first.
    """

    def __init__(self, layout: Layout, operator: Operator, modes: Array) -> None:
        self._layout, self._operator, self.size = layout, operator, len(modes)
        self._vectors = np.empty((2, self.size + 16, layout.owned))  # The basis and its image.
        for number, mode in enumerate(modes):
            self._vectors[:, number] = mode, operator @ mode
        basis, images = self._vectors[:, : self.size]
        self._projected = layout.total(basis @ images.T)

    def extend(self, direction: Array) -> bool:
        """Add a direction. Returns whether it was new."""
        total, basis = self._layout.total, self._vectors[0, : self.size]
        before = self._layout.norm(direction)
        for _ in range(2):
            direction = direction - total(basis @ direction) @ basis
            if (length := self._layout.norm(direction)) > 0.1 * before:
                break
        if not length > 1e-12 * before:
            return False
        if self.size == self._vectors.shape[1]:
            self._vectors = np.concatenate([self._vectors, np.empty_like(self._vectors)], axis=1)
        self._vectors[:, self.size] = direction / length, self._operator @ direction / length
        self.size += 1
        basis, images = self._vectors[:, : self.size]
        self._projected = np.pad(self._projected, (0, 1))
        self._projected[:, -1], self._projected[-1] = total(
            [basis @ images[-1], images @ basis[-1]]
        )
        return True

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """The solution within the space, and its residual in the whole space."""
        basis, images = self._vectors[:, : self.size]
        if not self.size:
            return np.zeros_like(rhs), rhs
        # The projection of an indefinite operator may be singular.
        coefficients, *_ = scipy.linalg.lstsq(
            self._projected,
            self._layout.total(basis @ rhs),
            lapack_driver="gelsy",
            check_finite=False,
        )
        return coefficients @ basis, rhs - coefficients @ images
