"""A user's own Model, with its gaps filled and its answers checked."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from pdeopt.core.abilities.derivatives import Cycle, Matrices
from pdeopt.core.abilities.state import Structure, WholeEquation
from pdeopt.core.abilities.wrapping import Ability, ExtendedModel, Wrapping
from pdeopt.core.equations import Equation
from pdeopt.core.errors import SINGULAR_OPERATIONS, NotFiniteError, ProblemError, located, together
from pdeopt.core.model import Counts, Hessian, HessianProduct, Linearization, Model
from pdeopt.core.own.differences import Differences
from pdeopt.core.tags import Tags, scrambled
from pdeopt.linalg.layout import Apply, Array, Layout
from pdeopt.linalg.sparse import Operator, Products, SparseMatrix
from pdeopt.linalg.stopwatch import timed

_MEANINGS = {
    "solve_state": "the state",
    "objective": "the objective",
    "residual": "the residual",
    "constraints": "a constraint",
    "objective_x": "the derivative of the objective by the control",
    "objective_u": "the derivative of the objective by the state",
    "residual_x": "the derivative of the residual by the control",
    "residual_u": "the derivative of the residual by the state",
    "constraints_x": "the derivative of a constraint by the control",
    "constraints_u": "the derivative of a constraint by the state",
    "solve": "a solution with the state Jacobian",
    "solve_transposed": "a solution with the transposed state Jacobian",
    "cycle": "an approximate solution with the state Jacobian",
    "hessian": "the second derivative",
}


class OwnModel(ExtendedModel):
    """Checks shapes and values, makes matrices factorable, and differences a missing Hessian.

    An exception on one rank is raised on all, provided that it leaves no other rank waiting inside
    the user's own code.
    """

    def __init__(self, given: Model) -> None:
        self.given, self.bounds, self.limits = given, given.bounds, given.limits
        self.counts = given.counts = Counts()
        self._has_solved = False
        self._comm = given.bounds.layout.comm
        self._states, self._one = Layout(self._comm, 0), Layout(self._comm, 1)
        self.start = self._vector("`start`", self.bounds.layout, lambda: given.start)
        if not self.bounds.layout.finite(self.start):
            raise ProblemError("The start holds NaN or infinity.")
        self._differences = Differences(self.bounds, self.start)

    def abilities(self) -> Sequence[Ability]:
        """Each Linearization shows whether it has the matrices and the cycle that it may have."""
        structure = Structure(equations=self._equations, tags=self._tags)
        return [structure, Matrices(self.given.may_factor), Cycle()]

    def wrapping(self) -> Wrapping:
        """It changes nothing."""
        return Wrapping(inner=[self.given])

    @timed("your own model")
    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """The user's state. Each call gets its own arrays, and may overwrite them."""
        copy = None if guess is None else guess.copy()
        u = together(self._comm, lambda: np.array(self.given.solve_state(x.copy(), copy), float))
        self._states, self._has_solved = Layout(self._comm, u.size), True
        return self._finite("solve_state", self._states, lambda: u)

    def objective(self, x: Array, u: Array) -> float:
        """The user's objective."""
        value = self._vector("objective", self._one, lambda: self.given.objective(x, u))
        if not self._one.finite(value):
            raise _not_finite("objective", "the value of `objective`")
        return float(value[0])

    def residual(self, x: Array, u: Array) -> Array:
        """The user's residual."""
        return self._finite("residual", self._states, lambda: self.given.residual(x, u))

    def constraints(self, x: Array, u: Array) -> Array:
        """The user's constraints."""
        return self._finite("constraints", self.limits.layout, lambda: self.given.constraints(x, u))

    @timed("your own model")
    def linearize(self, x: Array, u: Array) -> Linearization:
        """The user's derivatives, completed."""
        first = self._first_partials(x, u, as_matrices=True)
        return replace(first, hessian=partial(self._hessian, first, x, u))

    def linearize_residual(self, x: Array, u: Array) -> Linearization:
        """Those of R and the solves alone, for a point where f or c may have none."""
        others = "objective_x", "objective_u", "constraints_x", "constraints_u"
        return self._first_partials(x, u, as_matrices=True, ignored=others)

    def keep(self, x: Array, u: Array | None) -> None:
        """Pass the point on."""
        together(self._comm, lambda: self.given.keep(x, u))

    def per_constraint(self, values: Array) -> Any:
        """As the user's model splits it."""
        return self.given.per_constraint(values)

    def data_changed(self) -> bool:
        """As the user's model says."""
        return self.given.data_changed()

    def _equations(self) -> Sequence[Equation]:
        """The whole of R, once a state has been solved for and has shown its size."""
        if not self._states.size:
            return []
        return [WholeEquation(self, self._states, self.linearize_residual)]

    def _tags(self, seed: int) -> Tags:
        """Entries go by their global numbers. Only a solve shows how many the state has."""
        if not self._has_solved:
            self.solve_state(self.bounds.project(self.start), None)
        layouts = self.bounds.layout, self._states, self.limits.layout
        return Tags(*(scrambled(layout.indices, seed) for layout in layouts))

    def _first_partials(
        self, x: Array, u: Array, *, as_matrices: bool, ignored: Sequence[str] = ()
    ) -> Linearization:
        given = together(self._comm, lambda: self.given.linearize(x, u))
        if not isinstance(given, Linearization):
            raise ProblemError(f"linearize must return a Linearization, not {given!r}.")
        left_out: dict[str, Any] = dict.fromkeys(ignored)
        given = replace(given, **left_out) if ignored else given
        controls, states, outputs = self.bounds.layout, self._states, self.limits.layout
        for name in ("residual_u", "solve", "solve_transposed"):
            if states.size and getattr(given, name) is None:
                raise ProblemError(f"The model has a state, so its Linearization needs `{name}`.")

        def vector(name: str, layout: Layout) -> Array:
            value = getattr(given, name)
            return self._finite(name, layout, lambda: layout.zeros() if value is None else value)

        def operator(name: str, rows: Layout, columns: Layout) -> Operator:
            return self._operator(name, getattr(given, name), rows, columns, as_matrices)

        return Linearization(
            objective_x=vector("objective_x", controls),
            objective_u=vector("objective_u", states),
            residual_x=operator("residual_x", states, controls),
            residual_u=operator("residual_u", states, states),
            constraints_x=operator("constraints_x", outputs, controls),
            constraints_u=operator("constraints_u", outputs, states),
            solve=partial(self._solved, "solve", given.solve),
            solve_transposed=partial(self._solved, "solve_transposed", given.solve_transposed),
            cycle=self._cycle(given.cycle),
            hessian=given.hessian,
        )

    def _hessian(self, first: Linearization, x: Array, u: Array, *weights: Any) -> HessianProduct:
        def gradient(x: Array, u: Array) -> tuple[Array, Array]:
            with located("the differences that give second derivatives", NotFiniteError):
                return self._first_partials(x, u, as_matrices=False).gradient(*weights)

        if first.hessian is None:
            return self._differences.at(gradient, x, u)
        second = together(self._comm, lambda: first.hessian(*weights))
        controls, states = self.bounds.layout, self._states
        if isinstance(second, Hessian):
            return Hessian(
                xx=self._operator("hessian.xx", second.xx, controls, controls, True),
                xu=self._operator("hessian.xu", second.xu, controls, states, True),
                uu=self._operator("hessian.uu", second.uu, states, states, True),
            )
        if not callable(second):
            raise ProblemError("`hessian` must return a Hessian, or a function of (dx, du).")

        def product(dx: Array, du: Array) -> tuple[Array, Array]:
            by_x, by_u = together(self._comm, lambda: second(dx, du))
            what = "the {} part of the Hessian product"
            return (
                self._finite("hessian", controls, lambda: by_x, what.format("control"), (dx, du)),
                self._finite("hessian", states, lambda: by_u, what.format("state"), (dx, du)),
            )

        return product

    def _operator(
        self, name: str, given: Any, rows: Layout, columns: Layout, as_matrix: bool
    ) -> Operator:
        if given is None:
            return SparseMatrix(rows, columns)
        if self._comm.size == 1 and (isinstance(given, np.ndarray) or scipy.sparse.issparse(given)):
            if given.shape != (rows.size, columns.size):
                raise ProblemError(
                    f"{name} must have the shape {rows.size, columns.size}, not {given.shape}."
                )
            if as_matrix:
                matrix = SparseMatrix.from_serial(given, rows, columns)
                if not (is_finite := np.isfinite(matrix.entries())).all():
                    places = np.array(matrix.pattern(rows.indices, columns.indices))
                    row, column = places[:, is_finite.argmin()]
                    raise _not_finite(name, f"row {row}, column {column} of `{name}`")
                return matrix
        what = f"a product with {name}"
        return Products(
            partial(self._applied, name, rows, lambda v: given @ v, what=what),
            partial(self._applied, name, columns, lambda w: given.T @ w, what=f"{what}.T"),
        )

    def _cycle(self, given: Any) -> tuple[Apply, Apply] | None:
        if given is None:
            return None
        if not (isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given))):
            raise ProblemError("`cycle` must be two functions: the cycle and its transpose.")
        forward, backward = (partial(self._applied, "cycle", self._states, f) for f in given)
        return forward, backward

    def _solved(self, name: str, solve: Apply, rhs: Array) -> Array:
        self.counts.linear_solves += 1
        return self._applied(name, self._states, solve, rhs)

    def _applied(
        self, name: str, layout: Layout, function: Apply, vector: Array, what: str | None = None
    ) -> Array:
        return self._finite(name, layout, lambda: function(vector.copy()), what, (vector,))

    def _finite(
        self,
        name: str,
        layout: Layout,
        compute: Callable[[], Any],
        what: str | None = None,
        inputs: Sequence[Array] = (),
    ) -> Array:
        """An operation's answer, which must be finite if its inputs are."""
        vector = self._vector(what[0].upper() + what[1:] if what else name, layout, compute)
        if not layout.finite(vector) and layout.finite(*inputs):
            mine = layout.indices[~np.isfinite(vector)].min(initial=layout.size)
            entry = self._comm.allreduce(int(mine), MPI.MIN)
            raise _not_finite(name, f"entry {entry} of {what or f'`{name}`'}")
        return vector

    @timed("your own model")
    def _vector(self, name: str, layout: Layout, compute: Callable[[], Any]) -> Array:
        def checked() -> Array:
            vector = np.array(compute(), dtype=float, ndmin=1)
            if vector.shape != (layout.owned,):
                raise ProblemError(
                    f"{name} must give the shape ({layout.owned},), not {vector.shape}."
                )
            return vector

        return together(self._comm, checked) if self._comm.size > 1 else checked()


def _not_finite(operation: str, place: str) -> NotFiniteError:
    meaning = _MEANINGS[operation.partition(".")[0]]
    is_solver = operation.startswith(("solve", "cycle"))
    cause = "a singular matrix or a diverging iteration" if is_solver else SINGULAR_OPERATIONS
    return NotFiniteError(f"{meaning} is NaN or infinite, in {place}; look for {cause}")
