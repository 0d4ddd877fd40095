"""Multidisciplinary feasible: a solver makes the disciplines agree, at every design."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pdeopt.composite.coupling.idf import Derivatives, Idf, solved_by
from pdeopt.composite.coupling.sweeps import NOISY, CouplingNorm, Sweep, fixed_point
from pdeopt.core.box import Box
from pdeopt.core.equations import Equation
from pdeopt.core.errors import NotFiniteError, StateSolveError
from pdeopt.core.model import HessianProduct, Linearization, Model, WholeEquation
from pdeopt.core.tags import Tags, scrambled
from pdeopt.linalg.gcrot import Gcrot
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.sparse import Products

_MOST_NEWTON_STEPS = 30
_MOST_ITERATIONS = 300


class Mdf(Model):
    """An Idf whose y has joined the state, and whose E − y = 0 has joined the state equation.

    Args:
        idf: The same problem in the other architecture.
        solver: "newton", "gauss-seidel" or "jacobi", for the state and for its linear equations.
        tolerance: The relative change of y at which they stop.
    """

    may_factor = may_have_matrices = False

    def __init__(self, idf: Idf, solver: str, tolerance: float) -> None:
        self.idf, self.network, self.counts = idf, idf.network, idf.counts
        self.solver, self.tolerance = solver, tolerance
        self.start, self._first_y = idf.split(idf.start)
        self.bounds, self.limits = self.network.design, self.network.limits

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Find the y that the disciplines give back."""
        network, disciplines = self.network, self.network.disciplines
        u, y = (None, self._first_y) if guess is None else self.split_state(guess)
        states: list[Any] = [None] * len(disciplines) if u is None else network.split_states(u)

        def step(number: int, y: Array) -> Array:
            control = disciplines[number].control(x, y)
            states[number] = disciplines[number].solve_state(control, states[number])
            return disciplines[number].sends(control, states[number])

        steps = [(each.sent.held, partial(step, n)) for n, each in enumerate(disciplines)]
        sweep = Sweep(steps, is_simultaneous=self.solver != "gauss-seidel")
        try:
            if self.solver == "newton":
                y = self._newton(x, y, sweep, states)
            else:
                y = fixed_point(sweep, y, partial(CouplingNorm, network), self.tolerance)
        finally:
            network.tally()
        return np.concatenate([network.join_states(states), y])

    def objective(self, x: Array, u: Array) -> float:
        """The sum of the disciplines' own."""
        return self.idf.objective(*self._as_idf(x, u))

    def residual(self, x: Array, u: Array) -> Array:
        """The disciplines' own, and E − y."""
        point = self._as_idf(x, u)
        mismatch = self.idf.constraints(*point)[self.limits.layout.owned :]
        return np.concatenate([self.idf.residual(*point), mismatch])

    def constraints(self, x: Array, u: Array) -> Array:
        """The disciplines' own."""
        return self.idf.constraints(*self._as_idf(x, u))[: self.limits.layout.owned]

    def linearize(self, x: Array, u: Array) -> Linearization:
        """Those of the Idf, regrouped."""
        derivatives = self.idf.derivatives(*self._as_idf(x, u))
        first, y = derivatives.linearization(), self.split_state(u)[1]
        no_x, no_u, no_c = np.zeros_like(x), np.zeros_like(u), self.limits.layout.zeros()

        def jacobian(dx: Array, du: Array) -> tuple[Array, Array]:
            dz, du = self._as_idf(dx, du)
            own, mismatch = np.split(
                first.constraints_x @ dz + first.constraints_u @ du, [len(no_c)]
            )
            return np.concatenate([first.residual_x @ dz + first.residual_u @ du, mismatch]), own

        def gradient(weight: float, adjoint: Array, multipliers: Array) -> tuple[Array, Array]:
            return self._from_idf(*first.gradient(weight, *self._duals(adjoint, multipliers)))

        def hessian(weight: float, adjoint: Array, multipliers: Array) -> HessianProduct:
            second = first.hessian(weight, *self._duals(adjoint, multipliers))
            return lambda dx, du: self._from_idf(*second(*self._as_idf(dx, du)))

        objective_x, objective_u = self._from_idf(first.objective_x, first.objective_u)
        return Linearization(
            objective_x=objective_x,
            objective_u=objective_u,
            residual_x=Products(lambda v: jacobian(v, no_u)[0], lambda w: gradient(0, w, no_c)[0]),
            residual_u=Products(lambda v: jacobian(no_x, v)[0], lambda w: gradient(0, w, no_c)[1]),
            constraints_x=Products(
                lambda v: jacobian(v, no_u)[1], lambda w: gradient(0, no_u, w)[0]
            ),
            constraints_u=Products(
                lambda v: jacobian(no_x, v)[1], lambda w: gradient(0, no_u, w)[1]
            ),
            solve=_CoupledSolve(self, derivatives, CouplingNorm(self.network, y)),
            solve_transposed=_AdjointSolve(
                self, derivatives, CouplingNorm(self.network, y, is_dual=True)
            ),
            hessian=hessian,
        )

    def equations(self) -> Sequence[Equation]:
        """All the disciplines as one."""
        size = self.network.state_layout.owned + len(self._first_y)
        return [WholeEquation(self, Layout(self.network.comm, size))]

    def state_space(self) -> Box:
        """The disciplines' own, and that of y."""
        return self.network.joined([self.network.state_space(), self.network.couplings])[0]

    def tags(self, seed: int) -> Tags:
        """Those of the Idf, regrouped."""
        z, u, c = self.idf.tags(seed)
        x, y = self.idf.split(z)
        return Tags(x, np.append(u, scrambled(y)), c[: self.limits.layout.owned])

    def keep(self, x: Array, u: Array | None) -> None:
        """Pass the point on."""
        if u is None:
            self.idf.keep(np.concatenate([x, self._first_y]), None)
        else:
            self.idf.keep(*self._as_idf(x, u))

    def per_constraint(self, values: Array) -> Any:
        """By discipline."""
        return self.idf.per_constraint(values)

    def data_changed(self) -> bool:
        """Whether that of any discipline has."""
        return self.idf.data_changed()

    def _newton(self, x: Array, y: Array, sweep: Sweep, states: list[Array]) -> Array:
        """Newton's method on E − y, with each discipline solved at each y."""
        network, mismatch = self.network, sweep(y) - y
        for _ in range(_MOST_NEWTON_STEPS):
            norm = CouplingNorm(network, y, y + mismatch)
            length, size = norm(mismatch), norm(y + mismatch)
            if length <= self.tolerance * size:
                return y
            u = network.join_states(states)
            derivatives = self.idf.residual_derivatives(np.concatenate([x, y]), u)
            accuracy = np.clip(length / (size or length), self.tolerance * size / length / 10, 1e-3)
            solve = _CoupledSolve(self, derivatives, norm, min(accuracy, 0.1))
            step = self.split_state(solve(np.concatenate([0 * u, -mismatch])))[1]
            for share in (shares := 0.5 ** np.arange(1 if length <= NOISY * size else 10)):
                try:
                    left = sweep(trial := y + share * step) - trial
                    if norm(left) < (1 - share / 10) * length:
                        y, mismatch = trial, left
                        break
                except StateSolveError as error:
                    if isinstance(error, NotFiniteError) and share == shares[-1] < 1:
                        raise
                states[:] = network.split_states(u)
            else:
                if length <= NOISY * size:
                    return y
                break
        raise norm.failure(mismatch, "diverges", self.solver)

    def split_state(self, state: Array) -> tuple[Array, Array]:
        """Its parts u and y."""
        size = len(state) - len(self._first_y)
        return state[:size], state[size:]

    def _as_idf(self, x: Array, state: Array) -> tuple[Array, Array]:
        u, y = self.split_state(state)
        return np.concatenate([x, y]), u

    def _from_idf(self, by_z: Array, by_u: Array) -> tuple[Array, Array]:
        by_x, by_y = self.idf.split(by_z)
        return by_x, np.concatenate([by_u, by_y])

    def _duals(self, adjoint: Array, multipliers: Array) -> tuple[Array, Array]:
        of_u, of_y = self.split_state(adjoint)
        return of_u, np.concatenate([multipliers, of_y])


class _CoupledSolve:
    """Solves with the coupled Jacobian, through a linear sweep over y. Collective."""

    def __init__(
        self,
        model: Mdf,
        derivatives: Derivatives,
        norm: CouplingNorm,
        tolerance: float | None = None,
    ) -> None:
        self._model, self._network, self._parts = model, model.network, derivatives.parts
        self._norm, self._tolerance = norm, tolerance or model.tolerance

    def __call__(self, rhs: Array) -> Array:
        network, solver = self._network, self._model.solver
        of_u, of_y = self._model.split_state(rhs)
        states = network.split_states(0 * of_u)
        sweep = self._sweep(network.split_states(of_u), of_y, states)
        if solver == "newton":
            first = sweep(0 * of_y)
            solution = self._krylov.solve(first, self._tolerance, _MOST_ITERATIONS)
            if not solution.residual <= max(NOISY, self._tolerance):
                raise self._norm.failure(
                    solution.space.remainder, "meets a singular Jacobian", solver
                )
            y = sweep(solution.x) if network.couplings.layout.size else first
        else:
            y = fixed_point(sweep, 0 * of_y, lambda *_: self._norm, self._tolerance)
        network.tally()
        return np.concatenate([network.join_states(states), y])

    @cached_property
    def _krylov(self) -> Gcrot:
        """For I − S, where S is a Gauss-Seidel sweep without a right-hand side."""
        network, layout = self._network, self._network.couplings.layout
        loads = network.split_states(network.state_layout.zeros())
        sweep = self._sweep(loads, layout.zeros(), list(loads))
        return Gcrot(lambda y: y - sweep(y), layout, self._norm.weights)

    def _sweep(self, loads: Sequence[Array], of_y: Array, states: list[Array]) -> Sweep:
        def step(number: int, y: Array) -> Array:
            each, first = self._parts[number]
            control = each.received.get(y)
            with each.named():
                load = loads[number] - first.residual_x @ control
            states[number] = solved_by(each, first.solve, load)
            return each.sends_change(control, states[number]) - of_y

        steps = [(each.sent.held, partial(step, n)) for n, (each, _) in enumerate(self._parts)]
        return Sweep(steps, self._model.solver == "jacobi")


class _AdjointSolve(_CoupledSolve):
    """The same for the transpose, in which values flow the other way."""

    def _sweep(self, loads: Sequence[Array], of_y: Array, states: list[Array]) -> Sweep:
        def step(number: int, y: Array) -> Array:
            each, first = self._parts[number]
            by_control, by_state = each.pull_back_sent(y, len(loads[number]))
            states[number] = solved_by(each, first.solve_transposed, loads[number] - by_state)
            with each.named():
                by_control = by_control + first.residual_x.T @ states[number]
            return each.received.put(by_control) - of_y

        received = [each.received.held for each, _ in self._parts]
        steps = [(entries, partial(step, n)) for n, entries in enumerate(received)]
        return Sweep(steps[::-1], self._model.solver == "jacobi")
