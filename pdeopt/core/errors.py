"""What can go wrong, and how every rank comes to know of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

SINGULAR_OPERATIONS = (
    "a root, a power, a logarithm or a quotient at zero or outside its domain, or for an overflow, "
    "and smooth that term or keep the start and the bounds clear of it"
)


class ProblemError(ValueError):
    """Input that cannot be right. Raised on every rank; the message names the cause and the fix."""


class StateSolveError(RuntimeError):
    """The state equation has no usable solution at this control. Raised on every rank."""


class NotFiniteError(StateSolveError):
    """A value or a derivative is NaN or infinite. Raised on every rank.

    The text is a clause that gives the cause, the place and the remedy. A method treats it as any
    other StateSolveError, and takes a shorter step.
    """


class ConvergenceWarning(UserWarning):
    """A run ended without meeting its tolerance."""


@contextmanager
def located(where: str, *kinds: type[Exception]) -> Iterator[None]:
    """Say where an error of one of these kinds has happened."""
    try:
        yield
    except kinds as error:
        raise type(error)(f"in {where}, {error}") from error


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or raise its exception on every rank."""
    return comm.bcast(together(comm, action if comm.rank == 0 else lambda: None))


def together[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on every rank. If it raises on any it raises on all, so none is left waiting."""
    try:
        result = action()
    except Exception as error:
        failures = comm.allgather(_portable(error))
        first = next(rank for rank, failure in enumerate(failures) if failure is not None)
        if first < comm.rank and isinstance(error, StateSolveError):  # Its text enters the Result.
            raise failures[first] from error
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return result


def _portable(error: Exception) -> Exception:
    """The exception itself if it survives the trip to another rank, or else its text."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
