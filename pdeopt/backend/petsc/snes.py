"""PETSc's Newton method, for equations on NumPy arrays that solve for their own Newton step."""

from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from pdeopt.backend.communicators import shared
from pdeopt.backend.petsc.errors import LinearSolveError, calling_petsc, reason_name
from pdeopt.backend.petsc.options import Options, options_for

type _Array = NDArray[np.floating[Any]]

_DEFAULTS = {"snes_linesearch_maxlambda": 1.0, "snes_divergence_tolerance": 1e12}


@dataclass(frozen=True)
class Reason:
    """Why the iteration has stopped. Its text is PETSc's name for that."""

    code: int

    @property
    def is_converged(self) -> bool:
        """Whether a stopping test was met."""
        return self.code > 0

    def __str__(self) -> str:
        return reason_name(PETSc.SNES.ConvergedReason, self.code)


ITERATION_LIMIT = Reason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)
RESIDUAL_NOT_FINITE = Reason(-4)  # Its name differs between versions.


class Equations(Protocol):
    """F(u) = 0, with the Jacobian J at the point that was last linearized. Collective."""

    def residual(self, u: _Array) -> _Array:
        """F(u)."""

    def linearize(self, u: _Array) -> None:
        """Take J at u."""

    def product(self, vector: _Array) -> _Array:
        """J v."""

    def transposed_product(self, vector: _Array) -> _Array:
        """Jᵀ v, which PETSc's trust regions need."""

    def step(self, rhs: _Array) -> _Array:
        """J⁻¹ b."""


def solve(
    equations: Equations,
    guess: _Array,
    comm: MPI.Comm,
    size: int,
    *,
    residual_tolerance: float,
    step_tolerance: float,
    options: Options,
    step_error: type[Exception],
) -> tuple[_Array, Reason]:
    """The last iterate, and why it is the last. Collective.

    Args:
        equations: Those to solve. What they raise is raised from here as it was.
        guess: This rank's part of the first iterate.
        comm: The ranks that share it.
        size: The number of its entries on all of them.
        residual_tolerance: The norm of a residual that is small enough.
        step_tolerance: The size of a step that is small enough, relative to the iterate.
        options: PETSc's `snes_` options, which override the tolerances.
        step_error: What `equations.step` raises, on all ranks, if there is no step.

    Raises:
        LinearSolveError: PETSc itself has failed, or cannot do what the options ask.
    """
    callbacks = _Callbacks(equations, step_error)
    comm, sizes = shared(comm), (len(guess), size)
    try:
        with calling_petsc():
            solution = PETSc.Vec().createWithArray(guess.copy(), sizes, comm=comm)
            residual = solution.duplicate()
            shell = PETSc.Mat().createPython((sizes, sizes), callbacks, comm=comm)
            snes = PETSc.SNES().create(comm)
            snes.setFunction(callbacks.function, residual)
            snes.setJacobian(callbacks.jacobian, shell)
            ksp = snes.getKSP()
            ksp.setType("preonly")
            pc = ksp.getPC()
            pc.setType("python")
            pc.setPythonContext(callbacks)
            snes.setTolerances(atol=residual_tolerance, rtol=1e-14, stol=step_tolerance, max_it=50)
            with calling_petsc(snes), options_for(snes, _DEFAULTS | dict(options)):
                snes.setFromOptions()
                snes.solve(None, solution)
            reason, last = Reason(snes.getConvergedReason()), np.array(solution.array_r)
            for each in (pc, ksp, snes, shell, solution, residual):
                each.destroy()
        if callbacks.failure is not None:
            raise callbacks.failure
    except LinearSolveError as error:
        if callbacks.failure is None or callbacks.failure is error:
            raise
        raise callbacks.failure from error
    finally:
        # After an error the SNES is never freed, and it must not keep the factors alive.
        vars(callbacks).clear()
    return last, reason


class _Callbacks:
    """The equations as PETSc calls them: as function, as Jacobian and as preconditioner."""

    def __init__(self, equations: Equations, step_error: type[Exception]) -> None:
        self._equations, self._step_error = equations, step_error
        self.failure: Exception | None = None

    def function(self, _: PETSc.SNES, u: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._equations.residual(u.array_r)

    def jacobian(self, _: PETSc.SNES, u: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._equations.linearize(u.array_r)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._equations.product(vector.array_r)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._equations.transposed_product(vector.array_r)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            out.array[:] = self._equations.step(rhs.array_r)
        except self._step_error as error:
            # An exception would leave PETSc's objects locked. A NaN step makes SNES give up.
            self.failure = error
            out.array[:] = np.nan
