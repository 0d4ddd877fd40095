"""Individual discipline feasible: the optimizer, and no solver, makes the disciplines agree."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any

import numpy as np

from pdeopt.composite.coupling.discipline import Discipline
from pdeopt.composite.coupling.network import Network
from pdeopt.composite.coupling.subvectors import assemble
from pdeopt.core.abilities.constraints import CouplingVariables
from pdeopt.core.abilities.state import Structure, WholeEquation
from pdeopt.core.abilities.wrapping import Ability, ComposedLinearization, ExtendedModel, Wrapping
from pdeopt.core.box import Box
from pdeopt.core.equations import Equation
from pdeopt.core.model import HessianProduct, Linearization
from pdeopt.core.tags import Tags, scrambled
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.sparse import Products


class Idf(ExtendedModel):
    """The control is z = (x, y), and the constraints are the disciplines' own, then E − y = 0."""

    def __init__(self, network: Network) -> None:
        self.network, self.counts = network, network.counts
        couplings, zeros = network.couplings, network.couplings.layout.zeros()
        self.start = np.concatenate([network.start, network.initial_couplings()])
        self.bounds, _ = network.concatenate([network.design, couplings])
        self.limits, _ = network.concatenate(
            [network.limits, Box(zeros, zeros, couplings.metric, couplings.fields)]
        )

    def abilities(self) -> Sequence[Ability]:
        """It lays out new vectors, which may end in coupling variables."""
        layout = self.network.couplings.layout
        structure = Structure(
            equations=self._equations, tags=self.tags, state_space=self.network.state_space
        )
        return [structure, CouplingVariables(layout.zeros() - 1)] if layout.size else [structure]

    def wrapping(self) -> Wrapping:
        """The disciplines side by side, each with its control as an affine function of z."""
        network = self.network

        def multipliers(values: Array) -> list[Array]:
            own = values[: network.limits.layout.owned]
            return [part.restrict(own) for part in network.constraints]

        return Wrapping(
            inner=[each.model for each in network.disciplines],
            points=lambda z, u: list(zip(self.controls(z), network.split_states(u), strict=True)),
            multipliers=multipliers,
            pull_back=self.pull_back,
            blockwise=self.blockwise,
            keeps_entries=False,
            keeps_matrices=False,
            adds_constraints=network.couplings.layout.size > 0,
        )

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Solve each discipline by itself."""
        network = self.network
        guesses = (
            [None] * len(network.disciplines) if guess is None else network.split_states(guess)
        )
        parts = list(map(Discipline.solve_state, network.disciplines, self.controls(x), guesses))
        network.update_counts()
        return network.join_states(parts)

    def objective(self, x: Array, u: Array) -> float:
        """The sum of the disciplines' own."""
        return float(sum(self._each(lambda each: each.model.objective, x, u)))

    def residual(self, x: Array, u: Array) -> Array:
        """The disciplines' own, concatenated."""
        return self.network.join_states(self._each(lambda each: each.model.residual, x, u))

    def constraints(self, x: Array, u: Array) -> Array:
        """The disciplines' own, and E − y."""
        network = self.network
        responses = map(
            Discipline.response, network.disciplines, self.controls(x), network.split_states(u)
        )
        own = assemble(network.constraints, self._each(lambda each: each.model.constraints, x, u))
        return np.concatenate([own, sum(responses) - self.split(x)[1]])

    def linearize(self, x: Array, u: Array) -> Linearization:
        """The disciplines' derivatives, through the chain rule."""
        return self.derivatives(x, u).linearization()

    def derivatives(self, x: Array, u: Array) -> "Derivatives":
        """The same, with each discipline's at hand."""
        return Derivatives(self, self._each(lambda each: each.model.linearize, x, u))

    def residual_derivatives(self, x: Array, u: Array) -> "Derivatives":
        """Those of R alone, which exist even where f or c has none."""
        return Derivatives(self, self._each(lambda each: each.linearize_residual, x, u))

    def tags(self, seed: int) -> Tags:
        """The disciplines' own, each salted by its number."""
        network, disciplines = self.network, self.network.disciplines
        if not network.states:
            self.solve_state(self.bounds.project(self.start), None)
        tags = [
            Structure.required_of(each.model).tags(seed).salted(n)
            for n, each in enumerate(disciplines)
        ]
        x, u, c = zip(*tags, strict=True)
        design = assemble([each.design for each in disciplines], x) + network.parameter_tags(seed)
        y = assemble([each.inputs for each in disciplines], x)
        own = assemble(network.constraints, c)
        return Tags(np.append(design, y), network.join_states(u), np.append(own, scrambled(y)))

    def keep(self, x: Array, u: Array | None) -> None:
        """Give each target its source's values, since the two may be one and the same Function."""
        disciplines = self.network.disciplines
        self.network.keep_parameters(self.split(x)[0])
        controls = dict(zip(disciplines, self.controls(x), strict=True))
        if u is None:
            for each in disciplines:
                for _, link in each.links:
                    controls[link.target][link.entries] = link.target.model.start[link.entries]
            for each in disciplines:
                each.model.keep(controls[each], None)
            return
        states = self.network.split_states(u)
        for each, state in zip(disciplines, states, strict=True):
            outputs = each.transferred(controls[each], state)
            for (_, link), values in zip(each.links, outputs, strict=True):
                controls[link.target][link.entries] = values
        for each, state in zip(disciplines, states, strict=True):
            each.model.keep(controls[each], state)

    def per_constraint(self, values: Array) -> dict[str, Any]:
        """By discipline, without those of the couplings."""
        network, own = self.network, values[: self.network.limits.layout.owned]
        return {
            each.name: each.model.per_constraint(part.restrict(own))
            for each, part in zip(network.disciplines, network.constraints, strict=True)
        }

    def data_changed(self) -> bool:
        """Whether that of any discipline has."""
        changes = [each.model.data_changed() for each in self.network.disciplines]
        if any(changes):
            self.network.refresh()
        return any(changes)

    def split(self, z: Array) -> tuple[Array, Array]:
        """Its parts x and y."""
        size = self.network.design.layout.owned
        return z[:size], z[size:]

    def controls(self, z: Array) -> list[Array]:
        """Each xᵢ."""
        return [each.control(*self.split(z)) for each in self.network.disciplines]

    def pull_back(self, duals: Sequence[Array]) -> Array:
        """The derivative by z, from one by each xᵢ."""
        return np.sum(list(map(Discipline.pull_back, self.network.disciplines, duals)), axis=0)

    def blockwise(self, solves: Sequence[Apply]) -> Apply:
        """A solve with the block diagonal ∂R/∂u, from one for each discipline."""
        network = self.network

        def solve(rhs: Array) -> Array:
            parts = map(solved_by, network.disciplines, solves, network.split_states(rhs))
            solution = network.join_states(list(parts))
            network.update_counts()
            return solution

        return solve

    def _equations(self) -> Sequence[Equation]:
        return [WholeEquation(self, self.network.state_layout)]

    def _each[T](
        self, operation_of: Callable[[Discipline], Callable[[Array, Array], T]], z: Array, u: Array
    ) -> list[T]:
        """Evaluate an operation of each discipline at its own part of a point."""
        network, results = self.network, []
        points = zip(self.controls(z), network.split_states(u), strict=True)
        for each, point in zip(network.disciplines, points, strict=True):
            with each.named():
                results.append(operation_of(each)(*point))
        return results


class Derivatives:
    """The partial derivatives of an Idf at one point. Its methods are collective.

    Attributes:
        parts: Each discipline with its own.
    """

    def __init__(self, model: Idf, parts: Sequence[Linearization]) -> None:
        self._model, self._network = model, model.network
        self.parts = list(zip(model.network.disciplines, parts, strict=True))

    def linearization(self) -> Linearization:
        """As operators on z and u."""
        join, split = self._network.join_states, self._network.split_states
        firsts = [first for _, first in self.parts]

        def each(name: str, vectors: Sequence[Array], *, transposed: bool = False) -> list[Array]:
            operators = [getattr(first, name) for first in firsts]
            return self._named(lambda a, v: (a.T if transposed else a) @ v, operators, vectors)

        def by_state(dual: Array) -> Array:
            return join([by_u for _, by_u in self._constraints_transposed(dual)])

        def by_control(dual: Array) -> Array:
            pulled = self._model.pull_back([by_x for by_x, _ in self._constraints_transposed(dual)])
            self._model.split(pulled)[1][:] -= dual[self._network.limits.layout.owned :]
            return pulled

        no_z, no_u = self._model.bounds.layout.zeros(), self._network.state_layout.zeros()
        return ComposedLinearization(
            objective_x=self._model.pull_back([first.objective_x for first in firsts]),
            objective_u=join([first.objective_u for first in firsts]),
            residual_x=Products(
                lambda dz: join(each("residual_x", self._changes(dz))),
                lambda dual: self._model.pull_back(
                    each("residual_x", split(dual), transposed=True)
                ),
            ),
            residual_u=Products(
                lambda du: join(each("residual_u", split(du))),
                lambda dual: join(each("residual_u", split(dual), transposed=True)),
            ),
            constraints_x=Products(partial(self._constraints, du=no_u), by_control),
            constraints_u=Products(partial(self._constraints, no_z), by_state),
            solve=self._model.blockwise([first.solve for first in firsts]),
            solve_transposed=self._model.blockwise([first.solve_transposed for first in firsts]),
            hessian=self._hessian,
            parts=firsts,
        )

    def _constraints(self, dz: Array, du: Array) -> Array:
        network, own, mismatch = self._network, [], -self._model.split(dz)[1]
        changes = zip(self._changes(dz), network.split_states(du), strict=True)
        for (each, first), (control, state) in zip(self.parts, changes, strict=True):
            with each.named():
                own.append(first.constraints_x @ control + first.constraints_u @ state)
            mismatch = mismatch + each.response_change(control, state)
        return np.concatenate([assemble(network.constraints, own), mismatch])

    def _constraints_transposed(self, dual: Array) -> Sequence[tuple[Array, Array]]:
        network, pulled = self._network, []
        own, coupling = np.split(dual, [network.limits.layout.owned])
        for (each, first), part in zip(self.parts, network.constraints, strict=True):
            by_x, by_u = each.pull_back_response(coupling, len(first.objective_u))
            mine = part.restrict(own)
            with each.named():
                pulled.append(
                    (by_x + first.constraints_x.T @ mine, by_u + first.constraints_u.T @ mine)
                )
        return pulled

    def _hessian(self, weight: float, adjoint: Array, multipliers: Array) -> HessianProduct:
        """The couplings are affine, and add nothing."""
        network, own = self._network, multipliers[: self._network.limits.layout.owned]
        seconds = self._named(
            lambda first, its_adjoint, part: first.hessian(weight, its_adjoint, part.restrict(own)),
            [first for _, first in self.parts],
            network.split_states(adjoint),
            network.constraints,
        )

        def product(dz: Array, du: Array) -> tuple[Array, Array]:
            parts = self._named(call, seconds, self._changes(dz), network.split_states(du))
            by_x, by_u = zip(*parts, strict=True)
            return self._model.pull_back(by_x), network.join_states(by_u)

        return product

    def _named[T](self, action: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Act on each discipline's arguments. A failure names its discipline."""
        results = []
        for each, *its_own in zip(self._network.disciplines, *arguments, strict=True):
            with each.named():
                results.append(action(*its_own))
        return results

    def _changes(self, dz: Array) -> list[Array]:
        return [each.change(*self._model.split(dz)) for each, _ in self.parts]


def solved_by(discipline: Discipline, solve: Apply, rhs: Array) -> Array:
    """A solve with one discipline's Jacobian, which is skipped if there is nothing to solve for."""
    if not discipline.model.bounds.layout.any(rhs != 0):
        return np.zeros_like(rhs)
    with discipline.named():
        return solve(rhs)
