"""A coupling's source and target, and the user's map between them, checked and made collective."""

from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse

from pdeopt.core.errors import ProblemError, together
from pdeopt.linalg.layout import Apply, Array, Indices, Mask
from pdeopt.linalg.sparse import Operator, Products


@dataclass(frozen=True)
class Variable:
    """A source or a target: some entries of a control, of a state, or of parameters.

    Attributes:
        label: What a message calls them.
        entries: Their places in this rank's part of that vector.
        length: How many values the user sees on this rank. That may include ghosts.
        positions: Where the entries lie among those values.
        is_distributed: Whether other ranks hold other entries.
        is_used: The entries that have an effect.
    """

    label: str
    entries: Indices
    length: int
    positions: Indices
    is_distributed: bool
    is_used: Mask

    @classmethod
    def plain(cls, label: str, entries: Indices, comm: MPI.Comm) -> Self:
        """Entries that the user sees just as they are."""
        size = len(entries)
        return cls(label, entries, size, np.arange(size), comm.size > 1, np.full(size, True))

    def positions_among(self, count: int) -> Indices | None:
        """The entries among so many rows or columns. None if that is the wrong number."""
        if count == self.length:
            return self.positions
        return np.arange(count) if count == len(self.entries) else None


def is_matrix(given: object) -> bool:
    """Whether a transfer is a plain matrix, which knows nothing of other ranks."""
    return isinstance(given, np.ndarray | list) or bool(scipy.sparse.issparse(given))


def checked_transfer(given: Any, source: Variable, target: Variable, comm: MPI.Comm) -> Operator:
    """The map from the source's entries to the target's. None is the identity. Collective."""

    def mismatch(what: str) -> ProblemError:
        return ProblemError(
            f"The coupling from {source.label} to {target.label} has mismatched sizes: it reads "
            f"{source.length} values and sets {target.length}, but {what}."
        )

    def local() -> Any:
        matrix = given
        if given is None:
            if source.length != target.length:
                raise mismatch("has no `transfer`")
            matrix = scipy.sparse.eye_array(source.length)
        if is_matrix(matrix):
            if len(shape := np.shape(matrix)) == 2:
                rows, columns = target.positions_among(shape[0]), source.positions_among(shape[1])
            if len(shape) != 2 or rows is None or columns is None:
                raise mismatch(f"its `transfer` has the shape {shape}")
            return scipy.sparse.csr_array(matrix, dtype=float)[rows][:, columns]
        if not (hasattr(matrix, "__matmul__") and hasattr(matrix, "T")):
            raise ProblemError(
                f"The `transfer` from {source.label} to {target.label} must be a matrix, or have "
                f"the products A @ v and A.T @ w. It is a {type(matrix).__name__}."
            )
        return matrix

    def probe(matrix: Any, domain: Variable, codomain: Variable) -> None:
        try:
            image = matrix @ np.ones(len(domain.entries))
        except ValueError as error:
            raise mismatch(f"its `transfer` fails with '{error}'") from error
        if np.shape(image) != codomain.entries.shape:
            raise mismatch(f"a product with its `transfer` has the shape {np.shape(image)}")
        if not np.isfinite(image).all():
            raise ProblemError(f"The `transfer` to {target.label} holds NaN or infinity.")

    operator = together(comm, local)
    transpose = operator.T
    together(comm, lambda: probe(operator, source, target))
    together(comm, lambda: probe(transpose, target, source))

    def product(matrix: Any, domain: Variable, codomain: Variable) -> Apply:
        if domain.is_distributed and not codomain.is_distributed:
            return lambda vector: comm.allreduce(matrix @ vector)
        return lambda vector: matrix @ vector

    return Products(product(operator, source, target), product(transpose, target, source))


def checked_offset(given: Any, target: Variable, comm: MPI.Comm) -> Array:
    """A number or an array, as one value for each of the target's entries. Collective."""

    def local() -> Array:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        values = np.full(target.length, values) if values.ndim == 0 else values
        rows = target.positions_among(len(values)) if values.ndim == 1 else None
        if rows is None or not np.isfinite(values).all():
            raise ProblemError(
                f"The `offset` for {target.label} must be a finite number, or {target.length} such."
            )
        return values[rows]

    return together(comm, local)
