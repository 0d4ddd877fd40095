"""Newton's method for a nonlinear state, run until only rounding error is left in each field."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.backend.petsc import (
    LinearSolveError,
    Options,
    UnsupportedError,
    calling_petsc,
    options_for,
    reason_name,
)
from pdeopt.core.errors import StateSolveError
from pdeopt.fem.options import refusal
from pdeopt.linalg.communicators import shared
from pdeopt.linalg.layout import EPSILON, Array, Indices, Layout, Mask
from pdeopt.linalg.sparse import SparseMatrix

_STOPPING_OPTIONS = {"snes_atol", "snes_rtol", "snes_stol", "snes_convergence_test"}
_ONE_STEP = ("ksponly", "ksptransposeonly")
_ROUNDING = 1e-13  # A residual this small against its own terms is rounding error.
_LAST_STEP = 1e-9  # After a step this small against the state, the error is about its square.
_NOISY_STEP = 1e-6  # If even a step this small gains nothing, the residual is noise.
_PASSES = 6
_Reason = PETSc.SNES.ConvergedReason
_NOT_FINITE = -4  # SNES's reason, whose name differs between versions.


class Newton:
    """Finds a root by SNES, to which it serves as Jacobian and as preconditioner. Collective.

    Args:
        residual: The function.
        jacobian: Its derivative.
        solve: Solves with a Jacobian.
        layout: That of the state.
        fields: For each entry of the state, the number of its field.
        options: The user's PETSc options.
    """

    def __init__(
        self,
        residual: Callable[[Array], Array],
        jacobian: Callable[[Array], SparseMatrix],
        solve: Callable[[SparseMatrix, Array], Array],
        *,
        layout: Layout,
        fields: Indices,
        options: Options,
    ) -> None:
        self._residual, self._jacobian, self._solve = residual, jacobian, solve
        self._layout, self._fields = layout, fields
        self._field_count = int(layout.max(1.0 + fields))
        self._options = {k: v for k, v in options.items() if k.startswith("snes_")}
        self._weights = np.ones(layout.owned)
        self._step = np.full(layout.owned, np.inf)
        self._failure: Exception | None = None

    @np.errstate(over="ignore", invalid="ignore")
    def root(self, guess: Array) -> Array:
        """The root near a guess.

        One norm for all equations sees only the field with the largest numbers. If another lags
        behind, further passes weigh each field's equations by the size of their own terms. They
        also finish what the user's tolerances have cut short.
        """
        state, reason = self._run(guess, _LAST_STEP, self._options)
        if reason <= 0 and self._layout.any(~self._step_is_below(_NOISY_STEP, state)):
            raise self._stopped(reason)
        strict = {
            name: value
            for name, value in self._options.items()
            if name not in _STOPPING_OPTIONS and not (name == "snes_type" and value in _ONE_STEP)
        }
        for _ in range(_PASSES):
            errors, terms = self._norms(self._residual(state)), self._norms(self._terms(state))
            step, error = (_LAST_STEP, _ROUNDING) if reason > 0 else (_NOISY_STEP, _LAST_STEP)
            lags = (errors > error * terms) & ~self._step_is_below(step, state)
            # A field whose root is zero has no size of its own to be measured against.
            if not self._layout.any(lags & (self._norms(state) >= _ROUNDING * self._norms(guess))):
                return state
            if reason <= 0:
                raise self._stopped(reason)
            self._weights = 1 / np.where(errors + terms > 0, errors + terms, 1.0)
            state, reason = self._run(state, 0.0, strict)
        raise self._stopped(_Reason.DIVERGED_MAX_IT)

    def _run(self, guess: Array, stol: float, options: Options) -> tuple[Array, int]:
        floor = 4 * EPSILON * self._layout.norm(self._weights * self._terms(guess))
        if not np.isfinite(floor):
            raise StateSolveError("the state's Jacobian overflows, or is NaN or infinite")
        try:
            with calling_petsc():
                state, reason = self._by_snes(guess, max(floor, 1e-300), stol, options)
        except LinearSolveError as error:
            if self._failure is not None:
                raise self._failure from error
            if options and isinstance(error, UnsupportedError):
                raise refusal(self._options, error) from error
            raise self._stopped(f"an error ({error})") from error
        except BaseException:
            vars(self).clear()  # The SNES is never freed now, and must not keep the factors alive.
            raise
        if self._failure is not None:
            raise self._failure
        if reason == _NOT_FINITE:
            raise StateSolveError("the residual overflows, or is NaN or infinite")
        return state, reason

    def _by_snes(
        self, guess: Array, atol: float, stol: float, options: Options
    ) -> tuple[Array, int]:
        comm, sizes = shared(self._layout.comm), (self._layout.owned, self._layout.size)
        solution = PETSc.Vec().createWithArray(guess.copy(), sizes, comm=comm)
        residual = solution.duplicate()
        shell = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        snes = PETSc.SNES().create(comm)
        snes.setFunction(self._evaluate, residual)
        snes.setJacobian(self._linearize, shell)
        ksp = snes.getKSP()
        ksp.setType("preonly")
        pc = ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self)
        snes.setTolerances(atol=atol, rtol=1e-14, stol=stol, max_it=50)
        defaults = {"snes_linesearch_maxlambda": 1.0, "snes_divergence_tolerance": 1e12}
        with calling_petsc(snes), options_for(snes, defaults | dict(options)):
            snes.setFromOptions()
            snes.solve(None, solution)
        reason, state = snes.getConvergedReason(), np.array(solution.array_r)
        for each in (pc, ksp, snes, shell, solution, residual):
            each.destroy()
        return state, reason

    def _stopped(self, reason: int | str) -> StateSolveError:
        name = reason if isinstance(reason, str) else reason_name(_Reason, reason)
        options = f"the petsc_options {self._options}, " if self._options else ""
        return StateSolveError(
            f"Newton's method for the state stopped with {name}. Check {options}the boundary "
            "conditions and the state's first guess, and that the equation has a solution"
        )

    def _terms(self, state: Array) -> Array:
        """For each equation, the size of the terms that cancel in it."""
        return abs(self._jacobian(state)) @ np.abs(state)

    def _norms(self, vector: Array) -> Array:
        """For each entry, the norm of its field."""
        squares = np.bincount(self._fields, vector**2, minlength=self._field_count)
        return np.sqrt(self._layout.total(squares))[self._fields]

    def _step_is_below(self, tolerance: float, state: Array) -> Mask:
        return self._norms(self._step) <= tolerance * self._norms(state)

    def _evaluate(self, _: PETSc.SNES, u: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._weights * self._residual(u.array_r)

    def _linearize(self, _: PETSc.SNES, u: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._matrix = self._jacobian(u.array_r)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The product with the Jacobian, for PETSc."""
        out.array[:] = self._weights * (self._matrix @ vector.array_r)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The product with its transpose, for PETSc's trust regions."""
        out.array[:] = self._matrix.T @ (self._weights * vector.array_r)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        """The Newton step, for PETSc."""
        try:
            out.array[:] = self._step = self._solve(self._matrix, rhs.array_r / self._weights)
        except StateSolveError as error:
            # An exception would leave PETSc's objects locked. A NaN step makes SNES give up.
            self._failure = error
            out.array[:] = np.nan
