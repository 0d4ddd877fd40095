"""Factors that hold no communicator, for when there are to be thousands of small ones."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu

from pdeopt.backend.petsc.errors import LinearSolveError
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.sparse import SparseMatrix
from pdeopt.linalg.stopwatch import timed


class SerialLu:
    """SciPy's SuperLU, on one rank, for a matrix that may be distributed. Collective.

    Args:
        layout: That of the rows and of the columns.
        root: The rank that holds the factors.
        counted: Called at each factorization.
    """

    is_direct = may_transpose = True
    failure, was_released = "", False

    def __init__(self, layout: Layout, root: int, counted: Callable[[], None]) -> None:
        self._layout, self._root, self._counted = layout, root, counted
        self._factors: SuperLU | None = None

    @timed("factorizations")
    def set_up(self, matrix: SparseMatrix) -> None:
        """Collect the matrix, and factor it."""
        self._counted()
        layout, self._factors = self._layout, None
        mine = *matrix.pattern(layout.indices, layout.indices), matrix.entries()
        if parts := layout.comm.gather(mine, self._root):
            rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
            kept = (rows >= 0) & (columns >= 0)
            whole = scipy.sparse.csc_array(
                (entries[kept], (rows[kept], columns[kept])), (layout.size,) * 2
            )
            # Partial pivoting compares the rows, so their units are taken out first.
            sums = abs(whole).sum(axis=1)
            self._by_row = 1 / np.where(sums > 0, sums, 1.0)
            whole.data *= self._by_row[whole.indices]
            try:
                self._factors = splu(whole)
            except RuntimeError:
                self._factors = None
        if not layout.any(self._factors is not None):
            raise LinearSolveError("the factorization met a singular pivot")

    @timed("linear solves")
    def approximate(self, rhs: Array, *, transposed: bool, tolerance: float | None = None) -> Array:
        """Solve with the matrix last factored, or with its transpose."""
        comm, shares = self._layout.comm, None
        parts = comm.gather(rhs, self._root)
        if parts and self._factors is not None:
            whole = np.concatenate(parts)
            if transposed:
                solution = self._by_row * self._factors.solve(whole, "T")
            else:
                solution = self._factors.solve(self._by_row * whole)
            shares = np.split(solution, self._layout.offsets[1:-1])
        return comm.scatter(shares, self._root)

    def precondition(self, rhs: Array, *, transposed: bool) -> Array:
        """Factors are their own preconditioner."""
        return self.approximate(rhs, transposed=transposed)
