"""The Model of a problem stated in UFL."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from pdeopt.core.box import Box
from pdeopt.core.model import Counts, Hessian, Linearization, Model
from pdeopt.fem.assembly import Watch, field_numbers, owned, with_ghosts
from pdeopt.fem.newton import Newton
from pdeopt.fem.partials import Rows, Variable
from pdeopt.fem.state_solver import JacobianSolver
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array, Gather, Layout, Stack
from pdeopt.linalg.solver import Options
from pdeopt.linalg.sparse import SparseMatrix, Term


class FormModel(Model):
    """One run's view of a FormSystem: its start, its factors and its counts."""

    def __init__(self, system: FormSystem, bounds: Box, limits: Box, options: Options) -> None:
        self.start, self.bounds, self.limits = system.controls.read(), bounds, limits
        self.counts = Counts()
        self._system, self._options = system, options
        self._first_guess = owned(system.state).copy()
        self._layouts: dict[Variable, Layout] = {"x": bounds.layout, "u": system.states}
        self._data = Watch(system.data())
        self._data.changed()

        # The state equation by itself, numbered without the inner integrals.
        self._pde, self._part = system.equations[0], system.states.slices[0]
        self._pde_layout = Stack(system.states.comm, system.states.parts[:1])
        is_fixed, space = system.dirichlet.is_fixed, system.state.function_space
        free = with_ghosts(space, np.where(is_fixed, -1, self._pde_layout.indices))
        self._free = Gather(self._pde_layout, free.astype(np.int64))
        self._pde_matrix = self._pde.jacobians[system.state_unknowns[0]]
        self._pde_dummies = SparseMatrix.diagonal_of(self._pde_layout, 1.0 * is_fixed)
        self._dummies = SparseMatrix.diagonal_of(system.states, self._padded(1.0 * is_fixed))
        self._solver = JacobianSolver(self._pde_layout, space, options, self.counts)
        self._fields, _ = field_numbers(space)
        self.may_factor = self._solver.is_direct
        self._is_linear = system.state not in self._pde_matrix.form.coefficients()

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Solve the state equation, then evaluate the inner integrals."""
        if self._is_linear:
            residual = self._pde_residual(x, self._pde_layout.zeros())
            state = -self._counted_solve(self._loaded_pde_jacobian(), residual)
        else:
            state = Newton(
                partial(self._pde_residual, x),
                partial(self._pde_jacobian, x),
                self._counted_solve,
                layout=self._pde_layout,
                fields=self._fields,
                options=self._options,
            ).root(self._lifted_guess(x) if guess is None else guess[self._part])
        u = self._padded(state)
        self._system.load(x, u)
        return u - self._values(self._system.equations[1:], self._system.states)

    def objective(self, x: Array, u: Array) -> float:
        """Assemble f."""
        self._system.load(x, u)
        return self.bounds.layout.sum(self._system.objective.share())

    def residual(self, x: Array, u: Array) -> Array:
        """Assemble R."""
        self._system.load(x, u)
        return self._values(self._system.equations, self._system.states) + self._dummies @ u

    def constraints(self, x: Array, u: Array) -> Array:
        """Assemble c."""
        self._system.load(x, u)
        return self._values(self._system.constraints, self._system.outputs)

    def linearize(self, x: Array, u: Array) -> Linearization:
        """Assemble the first partial derivatives."""
        system = self._system
        system.load(x, u)
        objective = {variable: layout.zeros() for variable, layout in self._layouts.items()}
        for variable, part in system.objective.derivative():
            objective[variable] += part
        residual = self._jacobians(system.equations, system.states)
        constraints = self._jacobians(system.constraints, system.outputs)
        jacobian = self._loaded_pde_jacobian()
        integrals = self._jacobians(system.equations[1:], system.states)["u"]

        # ∂R/∂u is block triangular, with the identity for the inner integrals.
        def solve(rhs: Array) -> Array:
            state = self._padded(self._solver.solve(jacobian, rhs[self._part]))
            solution = rhs - integrals @ state
            solution[self._part] = state[self._part]
            return solution

        def solve_transposed(rhs: Array) -> Array:
            solution, load = rhs.copy(), (rhs - integrals.T @ rhs)[self._part]
            solution[self._part] = self._solver.solve(jacobian, load, transposed=True)
            return solution

        return Linearization(
            objective_x=objective["x"],
            objective_u=objective["u"],
            residual_x=residual["x"],
            residual_u=residual["u"] + self._dummies,
            constraints_x=constraints["x"],
            constraints_u=constraints["u"],
            solve=solve,
            solve_transposed=solve_transposed,
            hessian=partial(self._hessian, x, u),
        )

    def keep(self, x: Array, u: Array | None) -> None:
        """Leave a point in the user's control and state."""
        if u is not None:
            self._system.load(x, u)
            return
        self._system.controls.write(x)
        owned(self._system.state)[:] = self._first_guess
        self._system.state.x.scatter_forward()

    def per_constraint(self, values: Array) -> list[Array | float]:
        """A number for each Integral, on every rank, and this rank's entries for each Pointwise."""
        layout = self._system.outputs
        parts = zip(layout.split(values), self._system.is_scalar, strict=True)
        return [layout.sum(part) if is_scalar else part for part, is_scalar in parts]

    def data_changed(self) -> bool:
        """Whether a coefficient, a boundary value or the mesh has changed."""
        changed = self.bounds.layout.any(self._data.changed())
        if changed:
            self._system.refresh()
        return changed

    def _hessian(
        self, x: Array, u: Array, weight: float, adjoint: Array, multipliers: Array
    ) -> Hessian:
        system = self._system
        system.load(x, u)
        parts = [system.objective.second.terms(weight)]
        parts += [rows.hessian(adjoint) for rows in system.equations]
        parts += [rows.hessian(multipliers) for rows in system.constraints]
        terms: dict[tuple[Variable, Variable], list[Term]] = defaultdict(list)
        for row, column, term in (each for part in parts for each in part):
            terms[row, column].append(term)

        def block(row: Variable, column: Variable) -> SparseMatrix:
            return SparseMatrix(self._layouts[row], self._layouts[column], terms[row, column])

        return Hessian(xx=block("x", "x"), xu=block("x", "u"), uu=block("u", "u"))

    def _values(self, all_rows: Sequence[Rows], layout: Layout) -> Array:
        return sum((rows.values() for rows in all_rows), layout.zeros())

    def _jacobians(self, all_rows: Sequence[Rows], layout: Layout) -> dict[Variable, SparseMatrix]:
        terms = [each for rows in all_rows for each in rows.jacobian()]
        return {
            variable: SparseMatrix(layout, columns, [t for by, t in terms if by == variable])
            for variable, columns in self._layouts.items()
        }

    def _padded(self, state: Array) -> Array:
        return np.concatenate([state, np.zeros(self._system.states.owned - len(state))])

    def _pde_residual(self, x: Array, state: Array) -> Array:
        self._system.load(x, self._padded(state))
        return self._pde.values()[self._part] + self._pde_dummies @ state

    def _pde_jacobian(self, x: Array, state: Array) -> SparseMatrix:
        self._system.load(x, self._padded(state))
        return self._loaded_pde_jacobian()

    def _loaded_pde_jacobian(self) -> SparseMatrix:
        term = Term(self._free, self._pde_matrix(), self._free)
        return SparseMatrix(self._pde_layout, self._pde_layout, [term]) + self._pde_dummies

    def _counted_solve(self, jacobian: SparseMatrix, rhs: Array) -> Array:
        self.counts.linear_solves += 1
        return self._solver.solve(jacobian, rhs)

    def _lifted_guess(self, x: Array) -> Array:
        """The user's state, moved by one linearised step if it misses the boundary values.

        Imposing them outright would put a kink in the first layer of cells.
        """
        function = self._system.state
        state = np.where(self._system.dirichlet.is_fixed, 0.0, self._first_guess)
        self._system.load(x, self._padded(state))
        given = with_ghosts(function.function_space, self._first_guess)
        jump = function.x.array - given
        if not self._pde_layout.any(jump != 0):
            return state
        function.x.array[:] = given
        residual = self._pde.values()[self._part] + self._free.add_back(self._pde_matrix() @ jump)
        return state - self._counted_solve(self._loaded_pde_jacobian(), residual)
