"""The user's `petsc_options`, checked before they can fail in the middle of a run."""

import warnings
from collections.abc import Mapping

from mpi4py import MPI

from petsc4py import PETSc

from pdeopt.backend.petsc import LinearSolveError, Options, calling_petsc, options_for
from pdeopt.core.errors import ProblemError
from pdeopt.linalg.communicators import shared
from pdeopt.linalg.solver import with_defaults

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
    for name in options:
        if name.endswith("pc_factor_in_place"):
            raise ProblemError(
                f"In `petsc_options`, '{name}' overwrites a matrix that is filled again at the "
                "next design. Leave it out."
            )
    return options


def refusal(options: Options, error: Exception) -> ProblemError:
    """The error for options with which PETSc does not solve the equations."""
    return ProblemError(
        f"PETSc cannot use the petsc_options {dict(options)} for this state: {error}. "
        "Change them, or leave them out for Newton's method with a direct solver."
    )


def try_options(options: Options, comm: MPI.Comm) -> None:
    """Let a solver read the options, and warn of those it leaves. Collective."""
    snes = PETSc.SNES().create(shared(comm))
    try:
        with calling_petsc(), options_for(snes, with_defaults(options, symmetric=False)):
            snes.setFromOptions()
            database, prefix = PETSc.Options(), snes.getOptionsPrefix()
            unread = [n for n in options if not (n.startswith(_LATE) or database.used(prefix + n))]
    except LinearSolveError as error:
        raise refusal(options, error) from error
    snes.destroy()
    if unread:
        warnings.warn(f"The chosen solvers ignore the petsc_options {unread}.", stacklevel=3)
