"""Adjoint solves that need not be done."""

from functools import cached_property

import numpy as np

from pdeopt.linalg.layout import Array
from pdeopt.linalg.sparse import SparseMatrix

_ROUNDING = 1e-13


class KnownSolutions:
    """The first and the last solution with a symmetric matrix. Its methods are collective.

    A problem is self-adjoint if the adjoint's load is a multiple of the state's. The load of a
    second-order adjoint is then a multiple of the tangent's.
    """

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix, self._layout = matrix, matrix.rows
        self._pairs: list[tuple[Array, Array]] = []

    def add(self, rhs: Array, solution: Array) -> None:
        """Note a solution."""
        self._pairs = [*self._pairs[:1], (rhs.copy(), solution.copy())]

    @np.errstate(over="ignore", invalid="ignore")  # A load too large to square is just not found.
    def find(self, rhs: Array) -> Array | None:
        """The solution, if `rhs` is a multiple of a known load up to rounding in each entry."""
        for load, solution in self._pairs:
            overlap, square, size = self._layout.total([rhs @ load, load @ load, rhs @ rhs])
            factor = overlap / square if square else 0.0
            if factor * overlap < (1 - 1e-6) * size:
                continue
            defect, multiple = np.abs(rhs - factor * load), factor * solution
            if not self._layout.any(defect > _ROUNDING * np.abs(rhs)):
                return multiple
            # Terms cancel in assembling a load, so its errors may be as large as those of A x.
            is_close = self._layout.dot(defect, defect) <= 1e-18 * size
            allowed = (1e-6 if is_close else _ROUNDING) * (self._magnitudes @ np.abs(multiple))
            if not self._layout.any(defect > allowed):
                return multiple
        return None

    @cached_property
    def _magnitudes(self) -> SparseMatrix:
        return abs(self._matrix)
