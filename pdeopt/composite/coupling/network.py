"""Finds the design and the coupling variables of linked disciplines, and lays them out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from mpi4py import MPI

import numpy as np

from pdeopt.composite.coupling.discipline import Discipline, Link, View, end_to_end
from pdeopt.core.box import Box
from pdeopt.core.errors import ProblemError, StateSolveError
from pdeopt.core.model import Counts
from pdeopt.core.tags import scrambled
from pdeopt.linalg.copies import Assembly, Copies
from pdeopt.linalg.layout import Array, Indices, Layout
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.sparse import SparseMatrix, Term


@dataclass(frozen=True)
class Block:
    """Some design variables: entries of the disciplines' controls, or parameters.

    Attributes:
        start: Their values. Those of parameters are overwritten with each accepted design.
        box: Their bounds and inner product, on one rank if they are replicated.
        holders: Each discipline that has them in its control, and where.
        links: Where they go, if they are parameters.
    """

    start: Array
    box: Box
    holders: Sequence[tuple[Discipline, Indices]] = ()
    links: Sequence[Link] = ()


class Network:
    """The shared vectors x, y, u and c. Its methods are collective.

    Attributes:
        design: The Box of x.
        couplings: That of y, without limits. A field is one of a target's fields.
        limits: That of the disciplines' own constraints.
        constraints: Each discipline's view of those.
        states: Each discipline's view of u, once every one has been solved.
    """

    def __init__(
        self, disciplines: Sequence[Discipline], blocks: Sequence[Block], comm: MPI.Comm
    ) -> None:
        self.disciplines, self.comm, self.counts = disciplines, comm, Counts()
        self._replicated = [each.is_replicated for each in disciplines]
        self._lay_out_design(blocks)
        self._lay_out_couplings()
        self.limits, self.constraints = self.joined([each.model.limits for each in disciplines])
        self.states: list[View] = []
        self.state_layout = Layout(comm, 0)
        self.refresh()

    def refresh(self) -> None:
        """Find the constant part of each control."""
        for each in self.disciplines:
            is_set = (each.design.numbers >= 0) | (each.received.numbers >= 0)
            each.base = np.where(is_set, 0.0, each.model.start)
            for _, link in each.maps:
                each.base[link.entries] = link.offset
        for each in self.disciplines:
            for source, link in each.links:
                constant = link.transfer @ (np.zeros(len(source.entries)) + source.constant())
                is_constant = link.target.received.numbers[link.entries] < 0
                link.target.base[link.entries[is_constant]] = (constant + link.offset)[is_constant]

    def first_couplings(self) -> Array:
        """The targets' own values, improved by one pass over the disciplines if that succeeds."""
        starts = [each.model.start for each in self.disciplines]
        y = total([each.received for each in self.disciplines], starts)
        with suppress(StateSolveError):
            for each in self.disciplines:
                if each.links:
                    control = each.control(self.start, y)
                    y = np.where(
                        each.sent.held, each.sends(control, each.solve_state(control, None)), y
                    )
        return y

    def keep_parameters(self, x: Array) -> None:
        """Leave a design in the user's parameters."""
        for values, view in self._parameters:
            values[:] = view.get(x)

    def parameter_tags(self, seed: int) -> Array:
        """Tags for the entries of x that are parameters, and zero for the others."""
        tags = self.design.layout.zeros()
        for number, (values, view) in enumerate(self._parameters):
            tags += view.put(scrambled(np.arange(len(values)), number, seed))
        return tags

    def join_states(self, parts: Sequence[Array]) -> Array:
        """u, or a vector like it. The first call shows how long the parts are."""
        if not self.states:
            sizes = list(map(len, parts))
            self.state_layout, self.states = end_to_end(self.comm, sizes, self._replicated)
        return total(self.states, parts)

    def split_states(self, u: Array) -> list[Array]:
        """Each uᵢ."""
        return [view.get(u) for view in self.states]

    def state_space(self) -> Box:
        """The disciplines' own, end to end."""
        boxes = [
            each.model.state_space()
            or Box.of("state", (None, None), 1.0, each.model.bounds.layout.comm, len(view.numbers))
            for each, view in zip(self.disciplines, self.states, strict=True)
        ]
        return self.joined(boxes)[0]

    def tally(self) -> None:
        """Add up the disciplines' work."""
        work = [each.model.counts for each in self.disciplines]
        self.counts.linear_solves = sum(counts.linear_solves for counts in work)
        self.counts.factorizations = sum(counts.factorizations for counts in work)

    def joined(self, boxes: Sequence[Box]) -> tuple[Box, list[View]]:
        """Boxes end to end, each with fields of its own, and a view of each."""
        replicated = [box.layout.comm.size < self.comm.size for box in boxes]
        layout, views = end_to_end(self.comm, [box.layout.owned for box in boxes], replicated)
        fields, first = [], 0
        for box in boxes:
            numbers = box.groups
            used = np.unique(np.concatenate(box.layout.comm.allgather(np.unique(numbers))))
            fields.append(first + np.searchsorted(used, numbers))
            first += len(used)

        def join(parts: Sequence[Array | Indices]) -> Array:
            return np.concatenate([[], *(p[v.speaks] for p, v in zip(parts, views, strict=True))])

        matrix = None
        if not all(box.metric.is_diagonal for box in boxes):
            pairs = zip(boxes, views, strict=True)
            terms = [
                term for box, view in pairs for term in _moved(box.metric.matrix, view, layout)
            ]
            matrix = SparseMatrix(layout, layout, terms)
        metric = Metric(layout, join([box.metric.weights for box in boxes]), matrix)
        lower, upper = join([box.lower for box in boxes]), join([box.upper for box in boxes])
        return Box(lower, upper, metric, join(fields).astype(int)), views

    def _lay_out_design(self, blocks: Sequence[Block]) -> None:
        self.design, views = self.joined([block.box for block in blocks])
        if not self.design.layout.size:
            raise ProblemError("There is no design variable: couplings set every control.")
        self.start = total(views, [block.start for block in blocks])
        self._parameters = [
            (b.start, view) for b, view in zip(blocks, views, strict=True) if b.links
        ]
        numbers = {each: np.full(len(each.model.start), -1) for each in self.disciplines}
        for block, view in zip(blocks, views, strict=True):
            for holder, entries in block.holders:
                numbers[holder][entries] = view.numbers
            for link in block.links:
                link.target.maps.append((view, link))
        for each in self.disciplines:
            each.design = View(self.design.layout, numbers[each], self._speaks(each))

    def _lay_out_couplings(self) -> None:
        """A value is exchanged if its target holds it, and it is not constant."""
        exchanged = {each: np.zeros(len(each.model.start), bool) for each in self.disciplines}
        kinds = {each: np.zeros(len(each.model.start), int) for each in self.disciplines}
        serial_numbers = count()
        for source, link in (pair for each in self.disciplines for pair in each.links):
            probe = source.varies * np.random.default_rng(0).uniform(1, 2, len(source.varies))
            exchanged[link.target][link.entries] = link.acts & (link.transfer @ probe != 0)
            fields = link.target.model.bounds.fields
            kinds[link.target][link.entries] = (
                next(serial_numbers) if fields is None else fields[link.entries]
            )

        boxes = []
        for each, mask in exchanged.items():
            bounds, free = each.model.bounds, np.full(mask.sum(), np.inf)
            metric = Metric(Layout(bounds.layout.comm, len(free)), bounds.metric.weights[mask])
            boxes.append(Box(-free, free, metric, kinds[each][mask]))
        self.couplings, views = self.joined(boxes)
        layout = self.couplings.layout
        for (each, mask), view in zip(exchanged.items(), views, strict=True):
            numbers = np.full(len(mask), -1)
            numbers[mask] = view.numbers
            each.received = View(layout, numbers, self._speaks(each))
        for each in self.disciplines:
            ends = [(link.target.received, link.entries) for _, link in each.links]
            numbers = np.concatenate([np.zeros(0, int), *(v.numbers[at] for v, at in ends)])
            speaks = np.concatenate([np.zeros(0, bool), *(v.speaks[at] for v, at in ends)])
            each.sent = View(layout, numbers, speaks)

    def _speaks(self, discipline: Discipline) -> bool:
        return self.comm.rank == 0 or not discipline.is_replicated


def total(views: Sequence[View], parts: Sequence[Array]) -> Array:
    """The shared vector that holds each part in its place. Collective."""
    return np.sum([view.put(part) for view, part in zip(views, parts, strict=True)], axis=0)


def _moved(matrix: SparseMatrix, view: View, layout: Layout) -> Sequence[Term]:
    """A part's matrix, as terms of the whole's. Only ranks that speak for it add it."""
    part = Copies(layout, [np.where(view.speaks, view.numbers, -1)])
    return Assembly(part, part)([matrix]).terms
