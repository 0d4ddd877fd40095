"""Multidisciplinary feasible: a solver makes the disciplines agree, at every design."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdeopt.composite.coupling.idf import Idf
from pdeopt.composite.coupling.sensitivities import AdjointSolve, DirectSolve
from pdeopt.composite.coupling.sweeps import ROUNDING, CouplingNorm, Sweep, fixed_point
from pdeopt.core.abilities.state import Structure, WholeEquation
from pdeopt.core.abilities.wrapping import Ability, ExtendedModel, Wrapping
from pdeopt.core.box import Box
from pdeopt.core.equations import Equation
from pdeopt.core.errors import NotFiniteError, StateSolveError
from pdeopt.core.model import HessianProduct, Linearization
from pdeopt.core.tags import Tags, scrambled
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.sparse import Products

_MOST_NEWTON_STEPS = 30


class Mdf(ExtendedModel):
    """An Idf whose y has joined the state, and whose E − y = 0 has joined the state equation.

    Args:
        idf: The same problem in the other architecture.
        solver: "newton", "gauss-seidel" or "jacobi", for the state and for its linear equations.
        tolerance: The relative change of y at which they stop.
    """

    def __init__(self, idf: Idf, solver: str, tolerance: float) -> None:
        self.idf, self.network, self.counts = idf, idf.network, idf.counts
        self.solver, self.tolerance = solver, tolerance
        self.start, self._initial_y = idf.split(idf.start)
        self.bounds, self.limits = self.network.design, self.network.limits

    def abilities(self) -> Sequence[Ability]:
        """It lays out new vectors."""
        return [
            Structure(equations=self._equations, tags=self._tags, state_space=self._state_space)
        ]

    def wrapping(self) -> Wrapping:
        """That of the Idf, but the state now sets y, and no constraint holds it."""
        idf = self.idf.wrapping()
        return replace(
            idf,
            points=lambda x, u: idf.points(*self._as_idf(x, u)),
            pull_back=lambda derivatives: self.idf.split(idf.pull_back(derivatives))[0],
            blockwise=None,
            set_by_state=[each.inputs.numbers >= 0 for each in self.network.disciplines],
            adds_constraints=False,
        )

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Find the y that the disciplines give back."""
        network, disciplines = self.network, self.network.disciplines
        u, y = (None, self._initial_y) if guess is None else self._split(guess)
        states: list[Any] = [None] * len(disciplines) if u is None else network.split_states(u)

        def step(number: int, y: Array) -> Array:
            control = disciplines[number].control(x, y)
            states[number] = disciplines[number].solve_state(control, states[number])
            return disciplines[number].response(control, states[number])

        steps = [(each.responses.mask, partial(step, n)) for n, each in enumerate(disciplines)]
        sweep = Sweep(steps, is_jacobi=self.solver != "gauss-seidel")
        try:
            if self.solver == "newton":
                y = self._newton(x, y, sweep, states)
            else:
                y = fixed_point(sweep, y, partial(CouplingNorm, network), self.tolerance)
        finally:
            network.update_counts()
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
        first, y = derivatives.linearization(), self._split(u)[1]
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
        network = self.network
        norm, dual = CouplingNorm(network, y), CouplingNorm(network, y, is_dual=True)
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
            solve=DirectSolve(network, derivatives, self.solver, norm, self.tolerance),
            solve_transposed=AdjointSolve(network, derivatives, self.solver, dual, self.tolerance),
            hessian=hessian,
        )

    def keep(self, x: Array, u: Array | None) -> None:
        """Pass the point on."""
        if u is None:
            self.idf.keep(np.concatenate([x, self._initial_y]), None)
        else:
            self.idf.keep(*self._as_idf(x, u))

    def per_constraint(self, values: Array) -> Any:
        """By discipline."""
        return self.idf.per_constraint(values)

    def data_changed(self) -> bool:
        """Whether that of any discipline has."""
        return self.idf.data_changed()

    def _equations(self) -> Sequence[Equation]:
        """All the disciplines as one."""
        size = self.network.state_layout.owned + len(self._initial_y)
        return [WholeEquation(self, Layout(self.network.comm, size))]

    def _state_space(self) -> Box:
        """The disciplines' own, and that of y."""
        return self.network.concatenate([self.network.state_space(), self.network.couplings])[0]

    def _tags(self, seed: int) -> Tags:
        """Those of the Idf, regrouped."""
        z, u, c = self.idf.tags(seed)
        x, y = self.idf.split(z)
        return Tags(x, np.append(u, scrambled(y)), c[: self.limits.layout.owned])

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
            solve = DirectSolve(network, derivatives, self.solver, norm, min(accuracy, 0.1))
            step = self._split(solve(np.concatenate([0 * u, -mismatch])))[1]
            for step_length in (
                step_lengths := 0.5 ** np.arange(1 if length <= ROUNDING * size else 10)
            ):
                try:
                    remainder = sweep(trial := y + step_length * step) - trial
                    if norm(remainder) < (1 - step_length / 10) * length:
                        y, mismatch = trial, remainder
                        break
                except StateSolveError as error:
                    if isinstance(error, NotFiniteError) and step_length == step_lengths[-1] < 1:
                        raise
                states[:] = network.split_states(u)
            else:
                if length <= ROUNDING * size:
                    return y
                break
        raise norm.failure(mismatch, "diverges", self.solver)

    def _split(self, state: Array) -> tuple[Array, Array]:
        size = len(state) - len(self._initial_y)
        return state[:size], state[size:]

    def _as_idf(self, x: Array, state: Array) -> tuple[Array, Array]:
        u, y = self._split(state)
        return np.concatenate([x, y]), u

    def _from_idf(self, by_z: Array, by_u: Array) -> tuple[Array, Array]:
        by_x, by_y = self.idf.split(by_z)
        return by_x, np.concatenate([by_u, by_y])

    def _duals(self, adjoint: Array, multipliers: Array) -> tuple[Array, Array]:
        of_u, of_y = self._split(adjoint)
        return of_u, np.concatenate([multipliers, of_y])
