"""The user's `petsc_options`, checked before they can fail in the middle of a run."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

from pdeopt.core.errors import ProblemError
from pdeopt.linalg.solver import Options, options_for, with_defaults

# Options that PETSc reads only once it has a matrix.
_LATE = ("mat_", "mg_", "sub_", "fieldsplit_", "redundant_", "telescope_", "pc_gamg_", "pc_mg_")
_EXACT = ("lu", "cholesky", "redundant", "telescope", "svd", "ksp", "fieldsplit", "python")


def checked_options(given: object) -> dict[str, object]:
    """The options as the solvers are to read them."""
    if not isinstance(given, Mapping):
        raise ProblemError("`petsc_options` must be a dict, such as {'pc_type': 'gamg'}.")
    # Failures are always noticed, and one at a trial point must not end the run.
    options = {
        str(name).lstrip("-"): value
        for name, value in given.items()
        if not str(name).endswith("error_if_not_converged")
    }
    if options.get("ksp_type") == "preonly" and options.get("pc_type", "lu") not in _EXACT:
        raise ProblemError(
            f"In `petsc_options`, 'preonly' with '{options['pc_type']}' does not solve the "
            "equations. Choose a Krylov method as ksp_type, or 'lu' as pc_type."
        )
    return options


@contextmanager
def blaming(options: Options) -> Iterator[None]:
    """Turn PETSc's refusal of the user's options into a ProblemError."""
    try:
        yield
    except PETSc.Error as error:
        if not options:
            raise
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise ProblemError(f"PETSc cannot use the petsc_options {options}: {cause}") from error


def try_options(options: Options, comm: MPI.Comm) -> None:
    """Let a solver read the options, and warn of those it leaves. Collective."""
    snes = PETSc.SNES().create(comm)
    with blaming(options), options_for(snes, with_defaults(options, symmetric=False)):
        snes.setFromOptions()
        database, prefix = PETSc.Options(), snes.getOptionsPrefix()
        unread = [n for n in options if not (n.startswith(_LATE) or database.used(prefix + n))]
    snes.destroy()
    if unread:
        warnings.warn(f"The chosen solvers ignore the petsc_options {unread}.", stacklevel=3)
