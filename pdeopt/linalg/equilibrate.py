"""Scalings that take the units out of a sparse matrix."""

import numpy as np

from pdeopt.linalg.layout import Array
from pdeopt.linalg.sparse import SparseMatrix


def equilibrate(matrix: SparseMatrix, sweeps: int = 8, within: float = 0.0) -> tuple[Array, Array]:
    """Factors for the rows and columns of a square matrix that bring their sums near one.

    It starts from the diagonal, which settles the units of a definite matrix at once, and goes on
    as Knight, Ruiz and Uçar, "A symmetry preserving algorithm for matrix scaling". It stops
    early once every sum is `within` that factor of one. Collective.
    """
    magnitude = abs(matrix)
    by_row = by_column = _inverse_root(magnitude.diagonal())
    for _ in range(sweeps):
        row_sums, column_sums = by_row * (magnitude @ by_column), by_column * (magnitude.T @ by_row)
        by_row, by_column = by_row * _inverse_root(row_sums), by_column * _inverse_root(column_sums)
        if within:
            sums = np.concatenate([row_sums, column_sums])
            if not matrix.rows.any((sums > within) | (sums < 1 / within)):
                break
    return by_row, by_column


def _inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(np.where(values > 0, values, 1.0))
