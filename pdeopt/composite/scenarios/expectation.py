"""The Model of several scenarios that share one control.

    minimise Σ wₖ fₖ(x, uₖ)  subject to  Rₖ(x, uₖ) = 0  and  cₖ(x, uₖ) within its limits, for all k.

∂R/∂u is block diagonal, so a solve with it is one solve for each scenario.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeopt.core.abilities.state import Structure, WholeEquation
from pdeopt.core.abilities.wrapping import Ability, ComposedLinearization, ExtendedModel, Wrapping
from pdeopt.core.box import Box
from pdeopt.core.equations import Equation
from pdeopt.core.errors import StateSolveError, located, together
from pdeopt.core.model import Counts, Hessian, Linearization, Model
from pdeopt.core.tags import Tags
from pdeopt.linalg.copies import Assembly, Copies
from pdeopt.linalg.layout import Apply, Array, Layout, Mask
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.solver import LinearSolveError


@dataclass(frozen=True)
class Scenario:
    """One term of the sum.

    Attributes:
        number: Its place among all the scenarios.
        weight: w.
        model: One whose derivatives are sparse matrices.
        load: Puts its data in place, before the model is evaluated.
        is_distinct: The entries of its c that count. The others repeat those of another scenario.
    """

    number: int
    weight: float
    model: Model
    load: Callable[[], None]
    is_distinct: Mask


class Expectation(ExtendedModel):
    """Either all ranks work together on each scenario, or each rank has scenarios of its own.

    Args:
        scenarios: Those that this rank works on. Their models share bounds, limits and counts.
        across: The ranks that the scenarios are spread over.

    Attributes:
        x_copies: Splits x into the control of each of this rank's scenarios.
        u_copies: The same for u and R.
        c_copies: The same for c.
    """

    def __init__(self, scenarios: Sequence[Scenario], across: MPI.Comm) -> None:
        self._scenarios, self.across = scenarios, across
        first, count = scenarios[0].model, len(scenarios)
        state_space = Structure.required_of(first).state_space
        assert state_space is not None
        bounds, limits, space = first.bounds, first.limits, state_space()
        comm = across if across.size > 1 else bounds.layout.comm
        owned = self._owned = np.array_split(np.arange(bounds.layout.owned), across.size)[
            across.rank
        ]
        x = self.x_copies = Copies(Layout(comm, len(owned)), [bounds.layout.indices] * count)
        u = self.u_copies = Copies.concatenated(comm, [np.full(space.layout.owned, True)] * count)
        c = self.c_copies = Copies.concatenated(comm, [each.is_distinct for each in scenarios])
        self._assemble = {
            "residual_x": Assembly(u, x),
            "residual_u": Assembly(u, u),
            "constraints_x": Assembly(c, x),
            "constraints_u": Assembly(c, u),
            "xx": Assembly(x, x),
            "xu": Assembly(x, u),
            "uu": Assembly(u, u),
        }
        self.start, self.bounds = first.start[owned], _distributed(bounds, x.layout, owned)
        self.limits, self._space = _repeated(limits, c), _repeated(space, u)
        self.counts, self._work = Counts(), first.counts

    def abilities(self) -> Sequence[Ability]:
        """A field spans the scenarios. They count alike, as a weight may be tiny or negative."""
        return [
            Structure(equations=self._equations, tags=self._tags, state_space=lambda: self._space)
        ]

    def wrapping(self) -> Wrapping:
        """The scenarios side by side, each with a copy of the control."""
        return Wrapping(
            inner=[each.model for each in self._scenarios],
            weights=[each.weight for each in self._scenarios],
            points=lambda x, u: list(zip(*self._split(x, u), strict=True)),
            multipliers=self.c_copies.split,
            pull_back=self.x_copies.add,
            blockwise=self._blockwise,
            keeps_entries=False,
        )

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Solve each scenario."""
        guesses = [None] * len(self._scenarios) if guess is None else self.u_copies.split(guess)
        return self.u_copies.add(
            self._each(lambda s, *at: s.model.solve_state(*at), self.x_copies.split(x), guesses)
        )

    def objective(self, x: Array, u: Array) -> float:
        """The weighted sum."""
        terms = self._each(lambda s, *at: s.weight * s.model.objective(*at), *self._split(x, u))
        return float(self.across.allreduce(sum(terms)))

    def residual(self, x: Array, u: Array) -> Array:
        """The residuals, concatenated."""
        return self.u_copies.add(
            self._each(lambda s, *at: s.model.residual(*at), *self._split(x, u))
        )

    def constraints(self, x: Array, u: Array) -> Array:
        """The constraints, concatenated."""
        return self.c_copies.add(
            self._each(lambda s, *at: s.model.constraints(*at), *self._split(x, u))
        )

    def linearize(self, x: Array, u: Array) -> Linearization:
        """The scenarios' derivatives, as blocks."""
        parts = self._each(lambda s, *at: s.model.linearize(*at), *self._split(x, u))
        weighted = [(s.weight, part) for s, part in zip(self._scenarios, parts, strict=True)]
        return ComposedLinearization(
            objective_x=self.x_copies.add([weight * part.objective_x for weight, part in weighted]),
            objective_u=self.u_copies.add([weight * part.objective_u for weight, part in weighted]),
            **self._matrices(parts, "residual_x", "residual_u", "constraints_x", "constraints_u"),
            solve=self._blockwise([part.solve for part in parts]),
            solve_transposed=self._blockwise([part.solve_transposed for part in parts]),
            hessian=partial(self._hessian, parts),
            parts=parts,
        )

    def _equations(self) -> Sequence[Equation]:
        return [WholeEquation(self, self.u_copies.layout)]

    def _tags(self, seed: int) -> Tags:
        """Those of one scenario, salted by the number of each."""
        tags = Structure.required_of(self._scenarios[0].model).tags(seed)
        _, u, c = zip(*(tags.salted(each.number) for each in self._scenarios), strict=True)
        return Tags(tags.x[self._owned], self.u_copies.add(u), self.c_copies.add(c))

    def _hessian(
        self, parts: Sequence[Linearization], weight: float, adjoint: Array, multipliers: Array
    ) -> Hessian:
        seconds = self._each(
            lambda s, part, *weights: part.hessian(weight * s.weight, *weights),
            parts,
            self.u_copies.split(adjoint),
            self.c_copies.split(multipliers),
        )
        return Hessian(**self._matrices(seconds, "xx", "xu", "uu"))

    def _matrices(self, parts: Sequence[object], *names: str) -> dict[str, Any]:
        return {n: self._assemble[n]([getattr(part, n) for part in parts]) for n in names}

    def _blockwise(self, solves: Sequence[Apply]) -> Apply:
        return lambda rhs: self.u_copies.add(
            self._each(lambda _, solve, part: solve(part), solves, self.u_copies.split(rhs))
        )

    def _split(self, x: Array, u: Array) -> tuple[list[Array], list[Array]]:
        return self.x_copies.split(x), self.u_copies.split(u)

    def _each[T](self, action: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Act on this rank's scenarios. A failure names its scenario, and reaches every rank."""

        def act(scenario: Scenario, *its_own: Any) -> T:
            scenario.load()
            with located(f"scenario {scenario.number}", StateSolveError, LinearSolveError):
                return action(scenario, *its_own)

        results = together(self.across, lambda: list(map(act, self._scenarios, *arguments)))
        work = np.array([self._work.linear_solves, self._work.factorizations])
        self.counts.linear_solves, self.counts.factorizations = self.across.allreduce(work).tolist()
        return results


def _distributed(box: Box, layout: Layout, owned: Any) -> Box:
    """A Box that every rank holds whole, as one that they share. Otherwise the Box itself."""
    if box.layout.comm.size == layout.comm.size:
        return box
    matrix = None
    if not box.metric.is_diagonal:
        whole, share = Copies(layout, [box.layout.indices]), np.ones(box.layout.owned)
        matrix = Assembly(whole, whole)([box.metric.matrix.scaled(share / layout.comm.size, share)])
    metric = Metric(layout, box.metric.weights[owned], matrix)
    fields = None if box.fields is None else box.fields[owned]
    return Box(box.lower[owned], box.upper[owned], metric, fields)


def _repeated(box: Box, copies: Copies) -> Box:
    metric = Metric(copies.layout, copies.repeat(box.metric.weights))
    fields = None if box.fields is None else copies.repeat(box.fields).astype(int)
    return Box(copies.repeat(box.lower), copies.repeat(box.upper), metric, fields)
