"""Exceptions that only some ranks raise."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

_PATIENCE = 5.0  # Seconds that a failed rank waits for the others.
_CRASHED = 3


@contextmanager
def failing_together(comm: MPI.Comm, rescue: Callable[[], None]) -> Iterator[None]:
    """Call `rescue` after an exception on all ranks. After one on some, end the job. Collective.

    The others are then waiting in a collective call, and would do so for ever.
    """
    private = comm.Dup()  # Nothing here may pair with that call.
    try:
        yield
    except BaseException:
        if not arrive(private, _PATIENCE):
            abort(comm, f"On rank {comm.rank}:\n{traceback.format_exc()}", _CRASHED)
        rescue()
        raise
    finally:
        private.Free()


def arrive(comm: MPI.Comm, seconds: float) -> bool:
    """Whether all ranks call this within so long."""
    request, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def abort(comm: MPI.Comm, message: str, code: int) -> None:
    """End all ranks."""
    print(f"pdeopt: {message}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
    comm.Abort(code)
