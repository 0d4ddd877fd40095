"""The two ends of a coupling, and the user's map between them, checked and made collective."""

from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse

from pdeopt.core.errors import ProblemError, together
from pdeopt.linalg.layout import Apply, Array, Indices, Mask
from pdeopt.linalg.sparse import Operator, Products


@dataclass(frozen=True)
class End:
    """Some entries of a control, of a state, or of parameters.

    Attributes:
        label: What a message calls them.
        entries: Their places in this rank's part of that vector.
        extent: How many values the user sees on this rank. That may include ghosts.
        shown: Which of those values the entries are.
        is_shared_out: Whether other ranks hold other entries.
        acts: The entries that have an effect.
    """

    label: str
    entries: Indices
    extent: int
    shown: Indices
    is_shared_out: bool
    acts: Mask

    @classmethod
    def plain(cls, label: str, entries: Indices, comm: MPI.Comm) -> Self:
        """Entries that the user sees just as they are."""
        size = len(entries)
        return cls(label, entries, size, np.arange(size), comm.size > 1, np.full(size, True))

    def chosen(self, count: int) -> Indices | None:
        """The entries among so many rows or columns. None if that is the wrong number."""
        if count == self.extent:
            return self.shown
        return np.arange(count) if count == len(self.entries) else None


def is_matrix(given: object) -> bool:
    """Whether a transfer is a plain matrix, which knows nothing of other ranks."""
    return isinstance(given, np.ndarray | list) or bool(scipy.sparse.issparse(given))


def checked_transfer(given: Any, source: End, target: End, comm: MPI.Comm) -> Operator:
    """The map from the source's entries to the target's. None is the identity. Collective."""

    def mismatch(what: str) -> ProblemError:
        return ProblemError(
            f"The coupling from {source.label} to {target.label} has mismatched sizes: it reads "
            f"{source.extent} values and sets {target.extent}, but {what}."
        )

    def local() -> Any:
        matrix = given
        if given is None:
            if source.extent != target.extent:
                raise mismatch("has no `transfer`")
            matrix = scipy.sparse.eye_array(source.extent)
        if is_matrix(matrix):
            if len(shape := np.shape(matrix)) == 2:
                rows, columns = target.chosen(shape[0]), source.chosen(shape[1])
            if len(shape) != 2 or rows is None or columns is None:
                raise mismatch(f"its `transfer` has the shape {shape}")
            return scipy.sparse.csr_array(matrix, dtype=float)[rows][:, columns]
        if not (hasattr(matrix, "__matmul__") and hasattr(matrix, "T")):
            raise ProblemError(
                f"The `transfer` from {source.label} to {target.label} must be a matrix, or have "
                f"the products A @ v and A.T @ w. It is a {type(matrix).__name__}."
            )
        return matrix

    def probe(matrix: Any, start: End, end: End) -> None:
        try:
            image = matrix @ np.ones(len(start.entries))
        except ValueError as error:
            raise mismatch(f"its `transfer` fails with '{error}'") from error
        if np.shape(image) != end.entries.shape:
            raise mismatch(f"a product with its `transfer` has the shape {np.shape(image)}")
        if not np.isfinite(image).all():
            raise ProblemError(f"The `transfer` to {target.label} holds NaN or infinity.")

    operator = together(comm, local)
    transpose = operator.T
    together(comm, lambda: probe(operator, source, target))
    together(comm, lambda: probe(transpose, target, source))

    def product(matrix: Any, start: End, end: End) -> Apply:
        if start.is_shared_out and not end.is_shared_out:
            return lambda vector: comm.allreduce(matrix @ vector)
        return lambda vector: matrix @ vector

    return Products(product(operator, source, target), product(transpose, target, source))


def checked_offset(given: Any, target: End, comm: MPI.Comm) -> Array:
    """A number or an array, as one value for each of the target's entries. Collective."""

    def local() -> Array:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        values = np.full(target.extent, values) if values.ndim == 0 else values
        rows = target.chosen(len(values)) if values.ndim == 1 else None
        if rows is None or not np.isfinite(values).all():
            raise ProblemError(
                f"The `offset` for {target.label} must be a finite number, or {target.extent} such."
            )
        return values[rows]

    return together(comm, local)
