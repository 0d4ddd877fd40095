"""MPI's communicators as a scarce resource: MPICH has 2,048, and a MUMPS factorization holds four.

So PETSc's objects share one communicator, and only so many factorizations live at a time.
"""

import itertools
from collections import defaultdict
from typing import Protocol
from weakref import WeakValueDictionary

from mpi4py import MPI

SMALL = 20_000  # The rows of a matrix that is factored in a fraction of a second.
SMALL_CAPACITY, _LARGE_CAPACITY = 48, 256


class Holder(Protocol):
    """An object that holds communicators, and can do without them until it is next used."""

    def release(self) -> None:
        """Free them. Collective."""


class Pool:
    """Releases the least recently used of the holders on one set of ranks."""

    def __init__(self) -> None:
        self._holders: WeakValueDictionary[int, Holder] = WeakValueDictionary()
        self._clock = itertools.count()

    def use(self, holder: Holder, ticket: int | None) -> int:
        """Exchange a holder's ticket for the newest one. All ranks must do so in one order."""
        self.leave(ticket)
        ticket = next(self._clock)
        self._holders[ticket] = holder
        return ticket

    def leave(self, ticket: int | None) -> None:
        """Forget a holder."""
        if ticket is not None:
            self._holders.pop(ticket, None)

    def make_room(self, comm: MPI.Comm, capacity: int) -> None:
        """Release holders until one more fits. Collective."""
        holders = dict(self._holders.items())  # A look-up by key could come after a collection.
        # Python collects a dropped holder at a different time on each rank.
        everywhere = sorted(set.intersection(*comm.allgather(set(holders))))
        # An interrupt may have stopped the ranks at different tickets.
        self._clock = itertools.count(comm.allreduce(next(self._clock), MPI.MAX))
        for ticket in everywhere[: max(len(everywhere) + 1 - capacity, 0)]:
            holders[ticket].release()


_shared: dict[tuple[int, ...], MPI.Comm] = {}
_pools: dict[tuple[int, int], Pool] = defaultdict(Pool)


def shared(comm: MPI.Comm) -> MPI.Comm:
    """The one communicator for all PETSc objects on these ranks. Collective.

    Each mesh has its own. PETSc would duplicate that, and keep the dropped objects of each apart.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if ranks not in _shared:
        _shared[ranks] = comm.Dup()
    return _shared[ranks]


def pool_with_room(comm: MPI.Comm, rows: int) -> Pool:
    """The pool for a factorization on a shared communicator. Collective.

    Small matrices have their own, so that a crowd of them does not push out a costly one.
    """
    capacity = SMALL_CAPACITY if rows <= SMALL else _LARGE_CAPACITY
    pool = _pools[comm.py2f(), capacity]
    pool.make_room(comm, capacity)
    return pool
