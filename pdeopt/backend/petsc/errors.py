"""How PETSc's failures reach the caller."""

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

_OUT_OF_MEMORY = 55
# The codes in petscerror.h for a zero pivot, a NaN, divergence and a library's own failure.
_NUMERICAL = (71, 72, 76, 77, 81, 82, 91, 99)
_TRACE = re.compile(r"\(\) at |^See http")


class LinearSolveError(ArithmeticError):
    """A factorization broke down, or a solve left too large a residual."""


class UnsupportedError(LinearSolveError):
    """PETSc cannot do what its options ask, whatever the numbers."""


@contextmanager
def calling_petsc(*solvers: PETSc.Object) -> Iterator[None]:
    """Let no `PETSc.Error` out. What a callback has raised, such as Ctrl-C, is raised as it was.

    An error leaves the `solvers` that it passed through with dangling pointers. Destroying them
    could crash the process, so they are then kept for good.
    """
    try:
        yield
    except PETSc.Error as error:
        for solver in solvers:
            solver.incRef()
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__
        if cause is not None:
            raise cause from cause.__cause__
        lines = (line.partition("] ")[2].strip() for line in str(error).splitlines())
        text = " ".join(line for line in lines if line and not _TRACE.search(line)) or str(error)
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError(text) from error
        kind = LinearSolveError if error.ierr in _NUMERICAL else UnsupportedError
        raise kind(f'PETSc reports "{text}"') from error


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a reason to stop."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def default_sigterm() -> None:
    """Let SIGTERM end the process quietly. PETSc's handler reports it as a crash."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGTERM) in (signal.SIG_DFL, None):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
