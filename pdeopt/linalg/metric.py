"""Inner products, and the Riesz maps that turn derivatives into steps."""

from functools import cached_property

import numpy as np

from pdeopt.linalg.layout import Array, Layout, Stack
from pdeopt.linalg.solver import SparseSolver
from pdeopt.linalg.sparse import SparseMatrix


class Metric:
    """The inner product aᵀ M b. Its methods are collective.

    Args:
        layout: That of the vectors.
        weights: The measure that each entry stands for: a lumped mass matrix.
        matrix: M, if it is not diag(weights).
    """

    def __init__(self, layout: Layout, weights: Array, matrix: SparseMatrix | None = None) -> None:
        self.layout = layout
        self.weights = weights
        self.is_diagonal = matrix is None
        self._matrix = matrix

    @cached_property
    def matrix(self) -> SparseMatrix:
        """M. The first call is collective."""
        return self._matrix or SparseMatrix.diagonal_of(self.layout, self.weights)

    def __matmul__(self, primal: Array) -> Array:
        """The dual vector M v."""
        return self.weights * primal if self.is_diagonal else self.matrix @ primal

    def riesz(self, dual: Array) -> Array:
        """The primal vector M⁻¹ g."""
        return dual / self.weights if self.is_diagonal else self._solver.solve(dual)

    def inner(self, a: Array, b: Array) -> float:
        """The inner product of two primal vectors."""
        return self.layout.dot(self @ a, b)

    def norm(self, primal: Array) -> float:
        """The length of a primal vector."""
        return float(np.sqrt(max(self.inner(primal, primal), 0.0)))

    def rescaled(self, factors: Array) -> "Metric":
        """The inner product of factors * a and factors * b. Where a factor is 0, it is a b."""
        apart = (factors == 0).astype(float)
        weights = factors**2 * self.weights + apart
        if self.is_diagonal:
            return Metric(self.layout, weights)
        matrix = self.matrix.scaled(factors, factors) + SparseMatrix.diagonal_of(self.layout, apart)
        return Metric(self.layout, weights, matrix)

    @cached_property
    def _solver(self) -> SparseSolver:
        solver = SparseSolver(Stack(self.layout.comm, [self.layout]), symmetric=True)
        solver.factor({(0, 0): self.matrix})
        return solver


class Joined(Metric):
    """The inner product of several vectors end to end, each with its own."""

    layout: Stack

    def __init__(self, *parts: Metric) -> None:
        layout = Stack(parts[0].layout.comm, [part.layout for part in parts])
        super().__init__(layout, np.concatenate([part.weights for part in parts]))
        self._parts = parts

    def __matmul__(self, primal: Array) -> Array:
        """The dual vector M v."""
        pairs = zip(self._parts, self.layout.split(primal), strict=True)
        return np.concatenate([metric @ part for metric, part in pairs])

    def riesz(self, dual: Array) -> Array:
        """The primal vector M⁻¹ g."""
        pairs = zip(self._parts, self.layout.split(dual), strict=True)
        return np.concatenate([metric.riesz(part) for metric, part in pairs])
