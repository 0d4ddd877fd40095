"""One discipline: its control as a function of x and y, and its response E."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from pdeopt.composite.coupling.subvectors import Subvector
from pdeopt.core.errors import NotFiniteError, ProblemError, StateSolveError, located
from pdeopt.core.model import Linearize, Model
from pdeopt.linalg.layout import Array, Gather, Indices, Mask
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.sparse import Operator


@dataclass(frozen=True)
class StateOutput:
    """The values u[entries] + from_control(x) + constant() of a discipline.

    Attributes:
        varies: The values that are not constant.
    """

    entries: Indices
    varies: Mask
    from_control: Gather | None = None
    constant: Callable[[], Array | float] = float


@dataclass(frozen=True)
class Link:
    """Sets target's control[entries] to transfer @ values + offset.

    Attributes:
        is_used: The entries that the target's equations hold. The others need no coupling variable.
    """

    target: "Discipline"
    entries: Indices
    is_used: Mask
    transfer: Operator
    offset: Array


@dataclass(eq=False)
class Discipline:
    """A Model within a network. The network gives it its subvectors. Its methods are collective.

    Attributes:
        linearize_residual: Gives the derivatives of its R alone, with the solves.
        links: The couplings that start from its state.
        constant: The part of its control that depends on neither x nor y.
        design: Its control's entries in x.
        inputs: Its control's entries in y.
        responses: The entries of y that its links determine, one after another.
        parameter_maps: The links to it from parameters, each with their entries in x.
    """

    name: str
    model: Model
    linearize_residual: Linearize
    is_replicated: bool
    links: list[tuple[StateOutput, Link]] = field(default_factory=list)
    parameter_maps: list[tuple[Subvector, Link]] = field(default_factory=list)
    constant: Array = field(init=False)
    design: Subvector = field(init=False)
    inputs: Subvector = field(init=False)
    responses: Subvector = field(init=False)

    def control(self, x: Array, y: Array) -> Array:
        """xᵢ."""
        return self.constant + self.change(x, y)

    def change(self, dx: Array, dy: Array) -> Array:
        """The linear part of xᵢ."""
        change = self.design.restrict(dx) + self.inputs.restrict(dy)
        for parameters, link in self.parameter_maps:
            change[link.entries] += link.transfer @ parameters.restrict(dx)
        return change

    def pull_back(self, dual: Array) -> Array:
        """The transpose of that map, with the parts for x and y concatenated."""
        by_x = self.design.extend(dual)
        for parameters, link in self.parameter_maps:
            by_x = by_x + parameters.extend(link.transfer.T @ dual[link.entries])
        return np.concatenate([by_x, self.inputs.extend(dual)])

    def transferred(self, control: Array, state: Array) -> list[Array]:
        """For each link, the values that it delivers."""
        return [
            link.transfer @ (self._read(output, control, state) + output.constant()) + link.offset
            for output, link in self.links
        ]

    def response(self, control: Array, state: Array) -> Array:
        """Its entries of E."""
        return self.responses.extend(np.concatenate([[], *self.transferred(control, state)]))

    def response_change(self, control: Array, state: Array) -> Array:
        """The linear part of that."""
        parts = (link.transfer @ self._read(output, control, state) for output, link in self.links)
        return self.responses.extend(np.concatenate([[], *parts]))

    def pull_back_response(self, dual: Array, state_size: int) -> tuple[Array, Array]:
        """Its transpose, which gives a part for xᵢ and one for uᵢ."""
        by_control, by_state = np.zeros_like(self.constant), np.zeros(state_size)
        rest = self.responses.restrict(dual)
        for output, link in self.links:
            part, rest = link.transfer.T @ rest[: len(link.entries)], rest[len(link.entries) :]
            np.add.at(by_state, output.entries, part)
            if output.from_control:
                by_control += output.from_control.add_back(part)
        return by_control, by_state

    def solve_state(self, control: Array, guess: Array | None) -> Array:
        """uᵢ."""
        with self.named():
            state = self.model.solve_state(control, guess)
            if not self.model.bounds.layout.finite(state):
                raise NotFiniteError("the state is NaN or infinite, by an overflow")
        if guess is None:
            needed = max((output.entries.max(initial=-1) for output, _ in self.links), default=-1)
            if self.model.bounds.layout.any(int(needed) >= len(state)):
                raise ProblemError(
                    f"A coupling reads entry {needed} of the state of the discipline "
                    f"'{self.name}', which has only {len(state)} entries on this rank."
                )
        return state

    def named(self) -> AbstractContextManager[None]:
        """Say which discipline has failed."""
        kinds = StateSolveError, LinearSolveError, ProblemError
        return located(f"the discipline '{self.name}'", *kinds)

    def _read(self, output: StateOutput, control: Array, state: Array) -> Array:
        values = state[output.entries]
        return values + output.from_control(control) if output.from_control else values
