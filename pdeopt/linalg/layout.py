"""Distributed vectors: each rank holds its own entries in a plain NumPy array."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[np.floating[Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Apply = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)


class Layout:
    """How a vector is shared out: rank by rank, in order. Its methods are collective."""

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self.comm = comm
        self.owned = owned
        self.offsets = np.cumsum([0, *comm.allgather(owned)])
        self.size = int(self.offsets[-1])

    @property
    def indices(self) -> Indices:
        """The global numbers of this rank's entries."""
        return self.offsets[self.comm.rank] + np.arange(self.owned)

    def zeros(self) -> Array:
        """This rank's part of the zero vector."""
        return np.zeros(self.owned)

    def noise(self, seed: int = 0) -> Array:
        """A standard normal vector, the same in every run."""
        return np.random.default_rng([seed, self.comm.rank]).standard_normal(self.owned)

    def total(self, parts: ArrayLike) -> Array:
        """The entrywise sum of the ranks' small arrays."""
        whole = np.array(parts, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def sum(self, entries: ArrayLike) -> float:
        """The sum over all ranks."""
        return float(self.total(np.sum(np.asarray(entries))))

    def dot(self, a: Array, b: Array) -> float:
        """The pairing of a dual vector with a primal one."""
        return float(self.total(np.dot(a, b)))

    def norm(self, a: Array) -> float:
        """The Euclidean norm."""
        return float(np.sqrt(self.dot(a, a)))

    def max(self, entries: Array, initial: float = 0.0) -> float:
        """The largest of the entries and `initial`; NaN if there is one."""
        return float(np.max(self.comm.allgather(np.max(entries, initial=initial))))

    def any(self, flags: Mask | bool) -> bool:
        """Whether a flag is set on some rank."""
        return bool(self.comm.allreduce(bool(np.any(flags)), MPI.LOR))

    def finite(self, *arrays: Array | float) -> bool:
        """Whether the arrays are free of NaN and infinity on every rank."""
        return not self.any(not all(np.isfinite(array).all() for array in arrays))


class Stack(Layout):
    """Several vectors end to end: each rank owns its part of every one."""

    def __init__(self, comm: MPI.Comm, parts: Sequence[Layout]) -> None:
        edges = np.cumsum([0, *(part.owned for part in parts)])
        super().__init__(comm, int(edges[-1]))
        self.parts = tuple(parts)
        self.slices = tuple(map(slice, edges[:-1], edges[1:]))

    def split(self, vector: Array) -> list[Array]:
        """Views of the parts."""
        return [vector[part] for part in self.slices]


class Gather:
    """The linear map that reads chosen entries of a distributed vector, wherever they live.

    Args:
        layout: That of the vector to read.
        indices: The global numbers this rank wants, repeats allowed. -1 reads a zero.
    """

    def __init__(self, layout: Layout, indices: Indices) -> None:
        self.layout = layout
        self.indices = indices
        comm = layout.comm
        start = layout.offsets[comm.rank]
        is_owned = (indices >= start) & (indices < start + layout.owned)
        is_remote = (indices >= 0) & ~is_owned
        remote, among_remote = np.unique(indices[is_remote], return_inverse=True)

        # Positions in the array (owned entries, remote entries, one zero).
        self._positions = np.full(len(indices), layout.owned + len(remote))
        self._positions[is_owned] = indices[is_owned] - start
        self._positions[is_remote] = layout.owned + among_remote

        wanted = np.split(remote, np.searchsorted(remote, layout.offsets[1:-1]))
        asked = comm.alltoall(wanted)
        self._lent = np.concatenate(asked) - start
        self._lent_counts = [len(part) for part in asked]
        self._borrowed_counts = [len(part) for part in wanted]
        self.communicates = layout.any(is_remote)

        # Most gathers only blank a few entries, which is much faster than moving them all.
        self._holes = np.flatnonzero(indices < 0)
        is_in_place = len(indices) == layout.owned and np.all((indices == layout.indices)[is_owned])
        self._is_mask = is_in_place and not self.communicates

    def __call__(self, vector: Array) -> Array:
        """The chosen entries. Collective."""
        if self._is_mask:
            return self._masked(vector)
        borrowed = self._exchange(vector[self._lent], self._lent_counts, self._borrowed_counts)
        return np.concatenate([vector, borrowed, [0.0]])[self._positions]

    def add_back(self, values: Array) -> Array:
        """The transposed map: add each value to the entry it stands for. Collective."""
        if self._is_mask:
            return self._masked(values)
        owned, extent = self.layout.owned, self.layout.owned + sum(self._borrowed_counts)
        sums = np.bincount(self._positions, values, minlength=extent + 1).astype(float, copy=False)
        returned = self._exchange(sums[owned:extent], self._borrowed_counts, self._lent_counts)
        np.add.at(sums, self._lent, returned)
        return sums[:owned]

    def of_columns(self, vectors: Array) -> Array:
        """The chosen entries of a vector in each column. Collective."""
        if self.communicates:
            return np.column_stack([self(vector) for vector in vectors.T])
        return self._selection @ vectors

    def add_back_columns(self, values: Array) -> Array:
        """The transposed map, likewise."""
        if self.communicates:
            return np.column_stack([self.add_back(column) for column in values.T])
        return self._selection.T @ values

    @cached_property
    def _selection(self) -> scipy.sparse.csr_array:
        """The map as a matrix, where no entry is another rank's."""
        rows = np.flatnonzero(self.indices >= 0)
        shape = len(self.indices), self.layout.owned
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, self._positions[rows])), shape)

    def _masked(self, vector: Array) -> Array:
        if len(self._holes):
            vector = vector.astype(float)
            vector[self._holes] = 0.0
        return vector

    def _exchange(self, values: Array, sent: list[int], received: list[int]) -> Array:
        incoming = np.empty(sum(received))
        if self.communicates:
            outgoing = np.ascontiguousarray(values, dtype=float)
            self.layout.comm.Alltoallv([outgoing, sent], [incoming, received])
        return incoming
