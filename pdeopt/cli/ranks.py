"""One voice and one exit code under mpiexec, even when only some ranks fail."""

import math
import os
import sys
from collections.abc import Callable

from pdeopt.cli.exits import CommandError, explain

PATIENCE = 3.0
"""Seconds a failed rank waits for the others before it ends them."""


def is_root() -> bool:
    """Whether this process is the one that prints. Does not start MPI to find out."""
    if mpi := sys.modules.get("mpi4py.MPI"):
        return bool(mpi.COMM_WORLD.rank == 0)
    launchers = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return all(os.environ.get(name, "0") == "0" for name in launchers)


def from_root[T](value: T) -> T:
    """Rank 0's value. Collective."""
    from mpi4py import MPI

    agreed: T = MPI.COMM_WORLD.bcast(value)
    return agreed


def in_step[T](action: Callable[[], T]) -> T:
    """Run `action`, which may communicate, on every rank. Collective.

    Raises:
        CommandError: On every rank, if `action` raised on any. When the other ranks are stuck
            waiting for the one that failed, it prints the message itself and aborts the job.
    """
    from mpi4py import MPI

    from pdeopt.backend.ranks import abort, arrive

    # A private communicator, so that nothing here pairs with a call that `action` left pending.
    comm = MPI.COMM_WORLD.Dup()
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = explain(error)
    if not arrive(comm, PATIENCE if failure else math.inf) and failure:
        abort(MPI.COMM_WORLD, f"On rank {comm.rank}: {failure}", failure.code)
    failures = comm.allgather(failure and (str(failure), failure.code))
    comm.Free()
    for rank, failed in enumerate(failures):
        if failed:
            message, code = failed
            raise CommandError(message if all(failures) else f"On rank {rank}: {message}", code)
    return result
