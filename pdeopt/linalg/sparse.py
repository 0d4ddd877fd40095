"""Distributed sparse matrices, kept as the sum of the ranks' local blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse

from pdeopt.linalg.layout import Apply, Array, Gather, Indices, Layout


class Operator(Protocol):
    """Anything with products `A @ v` and `A.T @ w`: an array, a sparse matrix, a LinearOperator."""

    def __matmul__(self, vector: Array, /) -> Array:
        """The product with a vector."""

    @property
    def T(self) -> "Operator":
        """The transpose."""


@dataclass(frozen=True)
class Products:
    """An operator from its two products."""

    forward: Apply
    backward: Apply

    def __matmul__(self, vector: Array) -> Array:
        """The product with a vector."""
        return self.forward(vector)

    @property
    def T(self) -> "Products":
        """The transpose."""
        return Products(self.backward, self.forward)


@dataclass(frozen=True, eq=False)
class Term:
    """The matrix Pᵀ B Q, where B is this rank's block and P and Q gather its rows and columns."""

    rows: Gather
    block: scipy.sparse.csr_array | scipy.sparse.csc_array
    columns: Gather

    def spread[V: (Array, Indices)](self, by_row: V, by_column: V) -> tuple[V, V]:
        """For each stored entry of the block, the value of its row and that of its column."""
        lengths, inner = np.diff(self.block.indptr), self.block.indices
        if self.block.format == "csr":
            return np.repeat(by_row, lengths), by_column[inner]
        return by_row[inner], np.repeat(by_column, lengths)

    def with_entries(self, entries: Array) -> "Term":
        """The same pattern with other values."""
        block = self.block
        refilled = type(block)((entries, block.indices, block.indptr), shape=block.shape)
        return Term(self.rows, refilled, self.columns)


class SparseMatrix:
    """A sum of terms, never assembled across the ranks. Its methods are collective.

    Args:
        rows: The layout of a product.
        columns: That of the vector that is multiplied.
        terms: The terms, or a function that gives them when they are first needed.

    Attributes:
        is_known_symmetric: Whether its maker vouches that this rank's terms add up symmetrically.
    """

    is_known_symmetric = False

    def __init__(
        self,
        rows: Layout,
        columns: Layout,
        terms: Iterable[Term] | Callable[[], Iterable[Term]] = (),
    ) -> None:
        self.rows = rows
        self.columns = columns
        self._terms = terms if callable(terms) else tuple(terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms. Asking for them does not communicate."""
        if callable(self._terms):
            self._terms = tuple(self._terms())
        return self._terms

    @classmethod
    def diagonal_of(cls, layout: Layout, entries: Array) -> Self:
        """A diagonal matrix. Zeros stay in its pattern."""
        pointers = np.arange(layout.owned + 1)
        block = scipy.sparse.csr_array((entries, pointers[:-1], pointers), (layout.owned,) * 2)
        itself = Gather(layout, layout.indices)
        return cls(layout, layout, [Term(itself, block, itself)])

    @classmethod
    def from_serial(cls, matrix: Any, rows: Layout, columns: Layout) -> Self:
        """A copy of a SciPy matrix or an array, on one rank. An array's zeros are kept."""
        if scipy.sparse.issparse(matrix):
            block = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        else:
            inner, pointers = (
                np.tile(columns.indices, rows.size),
                columns.size * np.arange(rows.size + 1),
            )
            entries = np.array(matrix, dtype=float).ravel()
            block = scipy.sparse.csr_array((entries, inner, pointers), (rows.size, columns.size))
        return cls(
            rows,
            columns,
            [Term(Gather(rows, rows.indices), block, Gather(columns, columns.indices))],
        )

    def __matmul__(self, vector: Array) -> Array:
        """The product with a vector."""
        parts = (term.rows.add_back(term.block @ term.columns(vector)) for term in self.terms)
        product = next(parts) if self.terms else self.rows.zeros()
        for part in parts:
            product += part
        return product

    def times_columns(self, vectors: Array) -> Array:
        """The products with a vector in each column, in one pass over the entries."""
        products = np.zeros((self.rows.owned, vectors.shape[1]))
        for term in self.terms:
            products += term.rows.add_back_columns(term.block @ term.columns.of_columns(vectors))
        return products

    def __add__(self, other: "SparseMatrix") -> "SparseMatrix":
        """The sum of two matrices."""
        return SparseMatrix(self.rows, self.columns, self.terms + other.terms)

    def __abs__(self) -> "SparseMatrix":
        """The sum of the terms' absolute values."""
        terms = (term.with_entries(np.abs(term.block.data)) for term in self.terms)
        return SparseMatrix(self.rows, self.columns, terms)

    @cached_property
    def T(self) -> "SparseMatrix":
        """The transpose, which shares this matrix's entries."""
        terms = (Term(term.columns, term.block.T, term.rows) for term in self.terms)
        return SparseMatrix(self.columns, self.rows, terms)

    def scaled(self, by_row: Array, by_column: Array) -> "SparseMatrix":
        """The matrix diag(by_row) A diag(by_column)."""
        terms = []
        for term in self.terms:
            left, right = term.spread(term.rows(by_row), term.columns(by_column))
            terms.append(term.with_entries(left * term.block.data * right))
        return SparseMatrix(self.rows, self.columns, terms)

    def diagonal(self) -> Array:
        """This rank's entries of the diagonal."""
        diagonal = self.rows.zeros()
        for term in self.terms:
            rows, columns = term.spread(term.rows.indices, term.columns.indices)
            diagonal_part = term.with_entries(np.where(rows == columns, term.block.data, 0.0))
            diagonal += term.rows.add_back(diagonal_part.block.sum(axis=1))
        return diagonal

    def pattern(self, row_numbers: Indices, column_numbers: Indices) -> tuple[Indices, Indices]:
        """Where `entries` lie, under a new numbering of the rows and columns; -1 if nowhere."""
        # A gather reads zero for "nowhere", so the numbers travel with one added.
        largest = self.rows.max(np.concatenate([row_numbers, column_numbers]))
        kind: Any = np.int32 if largest < 2**31 - 1 else np.int64
        places = [
            term.spread(
                term.rows(row_numbers + 1.0).astype(kind) - 1,
                term.columns(column_numbers + 1.0).astype(kind) - 1,
            )
            for term in self.terms
        ]
        rows, columns = (
            np.concatenate([np.empty(0, kind), *(p[n] for p in places)]) for n in (0, 1)
        )
        return rows, columns

    def entries(self) -> Array:
        """This rank's stored values. Those that share a place are to be added."""
        return np.concatenate([np.empty(0), *(term.block.data for term in self.terms)])

    def has_pattern_of(self, other: "SparseMatrix") -> bool:
        """Whether, on this rank, the two store their entries in the same places."""
        return len(self.terms) == len(other.terms) and all(
            a.block.format == b.block.format
            and np.array_equal(a.block.indptr, b.block.indptr)
            and np.array_equal(a.block.indices, b.block.indices)
            for a, b in zip(self.terms, other.terms, strict=True)
        )


@dataclass(frozen=True, eq=False)
class _Scaled:
    """diag(by_row) A diag(by_column), for an A that offers only products."""

    operator: Operator
    by_row: Array
    by_column: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.by_row * (self.operator @ (self.by_column * vector))

    @property
    def T(self) -> "_Scaled":
        return _Scaled(self.operator.T, self.by_column, self.by_row)


def scaled(operator: Operator, by_row: Array, by_column: Array) -> Operator:
    """The operator diag(by_row) A diag(by_column): a SparseMatrix if A is one. Collective."""
    if isinstance(operator, SparseMatrix):
        return operator.scaled(by_row, by_column)
    return _Scaled(operator, by_row, by_column)
