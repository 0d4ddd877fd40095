"""Calling PETSc: how options go in, and how errors come out."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

type Options = Mapping[str, object]

_OUT_OF_MEMORY = 55
# The codes in petscerror.h for a zero pivot, a NaN, divergence and a library's own failure.
_NUMERICAL = (71, 72, 76, 77, 81, 82, 91, 99)
_TRACE = re.compile(r"\(\) at |^See http")
_prefixes = (f"pdeopt{number}_" for number in itertools.count())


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


@contextmanager
def options_for(target: PETSc.Object, options: Options) -> Iterator[None]:
    """Put options in PETSc's database for one object, and only while they are read."""
    if not target.getOptionsPrefix():
        target.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(target.getOptionsPrefix())
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a reason to stop."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
