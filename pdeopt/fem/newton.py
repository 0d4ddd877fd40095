"""Newton's method for a nonlinear state, run until only rounding error is left in each field."""

from collections.abc import Callable

import numpy as np

from pdeopt.backend.petsc import snes
from pdeopt.backend.petsc.errors import LinearSolveError, UnsupportedError
from pdeopt.backend.petsc.options import Options, nonlinear_part, without_early_stops
from pdeopt.core.errors import StateSolveError
from pdeopt.fem.options import refusal
from pdeopt.linalg.layout import EPSILON, Array, Indices, Layout, Mask
from pdeopt.linalg.sparse import SparseMatrix

_ROUNDING = 1e-13  # A residual this small against its own terms is rounding error.
_LAST_STEP = 1e-9  # After a step this small against the state, the error is about its square.
_NOISY_STEP = 1e-6  # If even a step this small gains nothing, the residual is noise.
_PASSES = 6


class Newton:
    """Finds a root by PETSc's SNES, to which it gives the weighted equations. Collective.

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
        self._options = nonlinear_part(options)
        self._weights = np.ones(layout.owned)
        self._step = np.full(layout.owned, np.inf)

    @np.errstate(over="ignore", invalid="ignore")
    def root(self, guess: Array) -> Array:
        """The root near a guess.

        One norm for all equations sees only the field with the largest numbers. If another lags
        behind, further passes weigh each field's equations by the size of their own terms. They
        also finish what the user's tolerances have cut short.
        """
        state, reason = self._run(guess, _LAST_STEP, self._options)
        if not reason.is_converged and self._layout.any(~self._step_is_below(_NOISY_STEP, state)):
            raise self._stopped(reason)
        for _ in range(_PASSES):
            errors, terms = self._norms(self._residual(state)), self._norms(self._terms(state))
            step, error = (
                (_LAST_STEP, _ROUNDING) if reason.is_converged else (_NOISY_STEP, _LAST_STEP)
            )
            lags = (errors > error * terms) & ~self._step_is_below(step, state)
            # A field whose root is zero has no size of its own to be measured against.
            if not self._layout.any(lags & (self._norms(state) >= _ROUNDING * self._norms(guess))):
                return state
            if not reason.is_converged:
                raise self._stopped(reason)
            self._weights = 1 / np.where(errors + terms > 0, errors + terms, 1.0)
            state, reason = self._run(state, 0.0, without_early_stops(self._options))
        raise self._stopped(snes.ITERATION_LIMIT)

    def _run(
        self, guess: Array, step_tolerance: float, options: Options
    ) -> tuple[Array, snes.Reason]:
        floor = 4 * EPSILON * self._layout.norm(self._weights * self._terms(guess))
        if not np.isfinite(floor):
            raise StateSolveError("the state's Jacobian overflows, or is NaN or infinite")
        try:
            state, reason = snes.solve(
                self,
                guess,
                self._layout.comm,
                self._layout.size,
                residual_tolerance=max(floor, 1e-300),
                step_tolerance=step_tolerance,
                options=options,
                step_error=StateSolveError,
            )
        except LinearSolveError as error:
            if options and isinstance(error, UnsupportedError):
                raise refusal(self._options, error) from error
            raise self._stopped(f"an error ({error})") from error
        if reason == snes.RESIDUAL_NOT_FINITE:
            raise StateSolveError("the residual overflows, or is NaN or infinite")
        return state, reason

    def _stopped(self, reason: snes.Reason | str) -> StateSolveError:
        options = f"the petsc_options {self._options}, " if self._options else ""
        return StateSolveError(
            f"Newton's method for the state stopped with {reason}. Check {options}the boundary "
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

    def residual(self, u: Array) -> Array:
        """The weighted residual."""
        return self._weights * self._residual(u)

    def linearize(self, u: Array) -> None:
        """Assemble the Jacobian."""
        self._matrix = self._jacobian(u)

    def product(self, vector: Array) -> Array:
        """Multiply by the weighted Jacobian."""
        return self._weights * (self._matrix @ vector)

    def transposed_product(self, vector: Array) -> Array:
        """Multiply by its transpose."""
        return self._matrix.T @ (self._weights * vector)

    def step(self, rhs: Array) -> Array:
        """Solve with it, and keep the step for the test of convergence."""
        self._step = self._solve(self._matrix, rhs / self._weights)
        return self._step
