"""One discipline: what it reads from the design and the coupling variables, and what it sends."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np

from pdeopt.core.errors import NotFiniteError, ProblemError, StateSolveError, located
from pdeopt.core.model import Linearize, Model
from pdeopt.linalg.layout import Array, Gather, Indices, Layout, Mask
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.sparse import Operator


class View:
    """Some entries of a shared vector, as a discipline holds them. Collective.

    A serial discipline among parallel ones is replicated: every rank holds all of its entries, and
    only rank 0 speaks for them.

    Args:
        layout: That of the shared vector.
        numbers: The global number of each entry, or -1.
        speaks: Whether this rank does, for all entries or for each.
    """

    def __init__(self, layout: Layout, numbers: Indices, speaks: bool | Mask) -> None:
        self.numbers, self.speaks = numbers, np.broadcast_to(speaks, len(numbers))
        self.get = Gather(layout, numbers)

    @cached_property
    def held(self) -> Mask:
        """This rank's entries of the shared vector that are among these."""
        return self.put(np.ones(len(self.numbers))) > 0

    def put(self, values: Array) -> Array:
        """The shared vector that has these values, and zeros elsewhere."""
        return self.get.add_back(np.where(self.speaks, values, 0.0))


def end_to_end(
    comm: MPI.Comm, sizes: Sequence[int], replicated: Sequence[bool]
) -> tuple[Layout, list[View]]:
    """A shared vector made of parts that have the given sizes on this rank. Collective."""
    speaks = [comm.rank == 0 or not flag for flag in replicated]
    edges = np.cumsum([0, *(size * flag for size, flag in zip(sizes, speaks, strict=True))])
    layout = Layout(comm, int(edges[-1]))
    firsts = layout.offsets[comm.rank] + edges[:-1]
    firsts = np.where(replicated, comm.bcast(firsts), firsts)
    parts = zip(firsts, sizes, speaks, strict=True)
    return layout, [View(layout, first + np.arange(size), flag) for first, size, flag in parts]


@dataclass(frozen=True)
class Source:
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
        acts: The entries that the target's equations hold. The others need not be exchanged.
    """

    target: "Discipline"
    entries: Indices
    acts: Mask
    transfer: Operator
    offset: Array


@dataclass(eq=False)
class Discipline:
    """A Model within a network. The network gives it its views. Its methods are collective.

    Attributes:
        linearize_residual: Gives the derivatives of its R alone, with the solves.
        links: The couplings that start from its state.
        base: The part of its control that depends on neither x nor y.
        design: Its control's entries in x.
        received: Its control's entries in y.
        sent: The entries in y of its links, end to end.
        maps: The links to it from parameters, each with their entries in x.
    """

    name: str
    model: Model
    linearize_residual: Linearize
    is_replicated: bool
    links: list[tuple[Source, Link]] = field(default_factory=list)
    maps: list[tuple[View, Link]] = field(default_factory=list)
    base: Array = field(init=False)
    design: View = field(init=False)
    received: View = field(init=False)
    sent: View = field(init=False)

    def control(self, x: Array, y: Array) -> Array:
        """xᵢ."""
        return self.base + self.change(x, y)

    def change(self, dx: Array, dy: Array) -> Array:
        """The linear part of xᵢ."""
        change = self.design.get(dx) + self.received.get(dy)
        for parameters, link in self.maps:
            change[link.entries] += link.transfer @ parameters.get(dx)
        return change

    def pull_back(self, dual: Array) -> Array:
        """The transpose of that map, with the parts for x and y end to end."""
        by_x = self.design.put(dual)
        for parameters, link in self.maps:
            by_x = by_x + parameters.put(link.transfer.T @ dual[link.entries])
        return np.concatenate([by_x, self.received.put(dual)])

    def outputs(self, control: Array, state: Array) -> list[Array]:
        """For each link, the values that it delivers."""
        return [
            link.transfer @ (self._read(source, control, state) + source.constant()) + link.offset
            for source, link in self.links
        ]

    def sends(self, control: Array, state: Array) -> Array:
        """Its entries of E."""
        return self.sent.put(np.concatenate([[], *self.outputs(control, state)]))

    def sends_change(self, control: Array, state: Array) -> Array:
        """The linear part of that."""
        parts = (link.transfer @ self._read(source, control, state) for source, link in self.links)
        return self.sent.put(np.concatenate([[], *parts]))

    def pull_back_sent(self, dual: Array, state_size: int) -> tuple[Array, Array]:
        """Its transpose, which gives a part for xᵢ and one for uᵢ."""
        by_control, by_state = np.zeros_like(self.base), np.zeros(state_size)
        rest = self.sent.get(dual)
        for source, link in self.links:
            part, rest = link.transfer.T @ rest[: len(link.entries)], rest[len(link.entries) :]
            np.add.at(by_state, source.entries, part)
            if source.from_control:
                by_control += source.from_control.add_back(part)
        return by_control, by_state

    def solve_state(self, control: Array, guess: Array | None) -> Array:
        """uᵢ."""
        with self.named():
            state = self.model.solve_state(control, guess)
            if not self.model.bounds.layout.finite(state):
                raise NotFiniteError("the state is NaN or infinite, by an overflow")
        if guess is None:
            needed = max((source.entries.max(initial=-1) for source, _ in self.links), default=-1)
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

    def _read(self, source: Source, control: Array, state: Array) -> Array:
        values = state[source.entries]
        return values + source.from_control(control) if source.from_control else values
