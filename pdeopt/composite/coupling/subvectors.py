"""A distributed vector as the concatenation of parts, some of which every rank holds whole."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from pdeopt.linalg.layout import Array, Gather, Indices, Layout, Mask


class Subvector:
    """Some entries of a distributed vector, as a discipline holds them. Collective.

    A serial discipline among parallel ones is replicated: every rank holds all of its entries, and
    only rank 0 contributes them to the whole.

    Args:
        layout: That of the whole vector.
        numbers: The global number of each entry, or -1.
        contributes: Whether this rank does, for all entries or for each.

    Attributes:
        restrict: Gives these entries of the whole vector.
    """

    def __init__(self, layout: Layout, numbers: Indices, contributes: bool | Mask) -> None:
        self.numbers, self.contributes = numbers, np.broadcast_to(contributes, len(numbers))
        self.restrict = Gather(layout, numbers)

    @cached_property
    def mask(self) -> Mask:
        """This rank's entries of the whole vector that are among these."""
        return self.extend(np.ones(len(self.numbers))) > 0

    def extend(self, values: Array) -> Array:
        """The whole vector that has these values, and zeros elsewhere."""
        return self.restrict.add_back(np.where(self.contributes, values, 0.0))


def concatenation(
    comm: MPI.Comm, sizes: Sequence[int], replicated: Sequence[bool]
) -> tuple[Layout, list[Subvector]]:
    """A vector made of parts that have the given sizes on this rank, and the parts. Collective."""
    contributes = [comm.rank == 0 or not flag for flag in replicated]
    edges = np.cumsum([0, *(size * flag for size, flag in zip(sizes, contributes, strict=True))])
    layout = Layout(comm, int(edges[-1]))
    firsts = layout.offsets[comm.rank] + edges[:-1]
    firsts = np.where(replicated, comm.bcast(firsts), firsts)
    parts = zip(firsts, sizes, contributes, strict=True)
    return layout, [Subvector(layout, first + np.arange(size), flag) for first, size, flag in parts]


def assemble(parts: Sequence[Subvector], values: Sequence[Array]) -> Array:
    """The whole vector that holds each part's values in their place. Collective."""
    return np.sum([part.extend(own) for part, own in zip(parts, values, strict=True)], axis=0)
