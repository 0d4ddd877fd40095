"""Finds the design and the coupling variables of connected disciplines, and lays them out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from mpi4py import MPI

import numpy as np

from pdeopt.composite.coupling.discipline import Discipline, Link
from pdeopt.composite.coupling.subvectors import Subvector, assemble, concatenation
from pdeopt.core.abilities.state import state_space_of
from pdeopt.core.box import Box
from pdeopt.core.errors import ProblemError, StateSolveError
from pdeopt.core.model import Counts
from pdeopt.core.tags import scrambled
from pdeopt.linalg.copies import Assembly, Copies
from pdeopt.linalg.layout import Array, Indices, Layout
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.sparse import SparseMatrix, Term


@dataclass(frozen=True)
class DesignBlock:
    """Some design variables: entries of the disciplines' controls, or parameters.

    Attributes:
        start: Their values. Those of parameters are overwritten with each accepted design.
        box: Their bounds and inner product, on one rank if they are replicated.
        controls: Each discipline that has them in its control, and where.
        links: Where they go, if they are parameters.
    """

    start: Array
    box: Box
    controls: Sequence[tuple[Discipline, Indices]] = ()
    links: Sequence[Link] = ()


class Network:
    """The shared vectors x, y, u and c. Its methods are collective.

    Attributes:
        design: The Box of x.
        couplings: That of y, without limits. A field is one of a target's fields.
        limits: That of the disciplines' own constraints.
        constraints: Each discipline's part of those.
        states: Each discipline's part of u, once every one has been solved.
    """

    def __init__(
        self, disciplines: Sequence[Discipline], blocks: Sequence[DesignBlock], comm: MPI.Comm
    ) -> None:
        self.disciplines, self.comm, self.counts = disciplines, comm, Counts()
        self._replicated = [each.is_replicated for each in disciplines]
        self._lay_out_design(blocks)
        self._lay_out_couplings()
        self.limits, self.constraints = self.concatenate(
            [each.model.limits for each in disciplines]
        )
        self.states: list[Subvector] = []
        self.state_layout = Layout(comm, 0)
        self.refresh()

    def refresh(self) -> None:
        """Find the constant part of each control."""
        for each in self.disciplines:
            is_set = (each.design.numbers >= 0) | (each.inputs.numbers >= 0)
            each.constant = np.where(is_set, 0.0, each.model.start)
            for _, link in each.parameter_maps:
                each.constant[link.entries] = link.offset
        for each in self.disciplines:
            for output, link in each.links:
                constant = link.transfer @ (np.zeros(len(output.entries)) + output.constant())
                is_constant = link.target.inputs.numbers[link.entries] < 0
                link.target.constant[link.entries[is_constant]] = (constant + link.offset)[
                    is_constant
                ]

    def initial_couplings(self) -> Array:
        """The targets' own values, improved by one pass over the disciplines if that succeeds."""
        starts = [each.model.start for each in self.disciplines]
        y = assemble([each.inputs for each in self.disciplines], starts)
        with suppress(StateSolveError):
            for each in self.disciplines:
                if each.links:
                    control = each.control(self.start, y)
                    response = each.response(control, each.solve_state(control, None))
                    y = np.where(each.responses.mask, response, y)
        return y

    def keep_parameters(self, x: Array) -> None:
        """Leave a design in the user's parameters."""
        for values, part in self._parameters:
            values[:] = part.restrict(x)

    def parameter_tags(self, seed: int) -> Array:
        """Tags for the entries of x that are parameters, and zero for the others."""
        tags = self.design.layout.zeros()
        for number, (values, part) in enumerate(self._parameters):
            tags += part.extend(scrambled(np.arange(len(values)), number, seed))
        return tags

    def join_states(self, parts: Sequence[Array]) -> Array:
        """u, or a vector like it. The first call shows how long the parts are."""
        if not self.states:
            sizes = list(map(len, parts))
            self.state_layout, self.states = concatenation(self.comm, sizes, self._replicated)
        return assemble(self.states, parts)

    def split_states(self, u: Array) -> list[Array]:
        """Each uᵢ."""
        return [part.restrict(u) for part in self.states]

    def state_space(self) -> Box:
        """The disciplines' own, concatenated."""
        boxes = [
            state_space_of(each.model, len(part.numbers))
            for each, part in zip(self.disciplines, self.states, strict=True)
        ]
        return self.concatenate(boxes)[0]

    def update_counts(self) -> None:
        """Add up the disciplines' work."""
        work = [each.model.counts for each in self.disciplines]
        self.counts.linear_solves = sum(counts.linear_solves for counts in work)
        self.counts.factorizations = sum(counts.factorizations for counts in work)

    def concatenate(self, boxes: Sequence[Box]) -> tuple[Box, list[Subvector]]:
        """The concatenation of boxes, each with fields of its own, and their places in it."""
        replicated = [box.layout.comm.size < self.comm.size for box in boxes]
        layout, parts = concatenation(self.comm, [box.layout.owned for box in boxes], replicated)
        fields, first = [], 0
        for box in boxes:
            numbers = box.groups
            used = np.unique(np.concatenate(box.layout.comm.allgather(np.unique(numbers))))
            fields.append(first + np.searchsorted(used, numbers))
            first += len(used)

        def join(arrays: Sequence[Array | Indices]) -> Array:
            return np.concatenate(
                [[], *(a[p.contributes] for a, p in zip(arrays, parts, strict=True))]
            )

        matrix = None
        if not all(box.metric.is_diagonal for box in boxes):
            pairs = zip(boxes, parts, strict=True)
            terms = [
                term for box, part in pairs for term in _embedded(box.metric.matrix, part, layout)
            ]
            matrix = SparseMatrix(layout, layout, terms)
        metric = Metric(layout, join([box.metric.weights for box in boxes]), matrix)
        lower, upper = join([box.lower for box in boxes]), join([box.upper for box in boxes])
        return Box(lower, upper, metric, join(fields).astype(int)), parts

    def _lay_out_design(self, blocks: Sequence[DesignBlock]) -> None:
        self.design, parts = self.concatenate([block.box for block in blocks])
        if not self.design.layout.size:
            raise ProblemError("There is no design variable: couplings set every control.")
        self.start = assemble(parts, [block.start for block in blocks])
        self._parameters = [
            (b.start, part) for b, part in zip(blocks, parts, strict=True) if b.links
        ]
        numbers = {each: np.full(len(each.model.start), -1) for each in self.disciplines}
        for block, part in zip(blocks, parts, strict=True):
            for discipline, entries in block.controls:
                numbers[discipline][entries] = part.numbers
            for link in block.links:
                link.target.parameter_maps.append((part, link))
        for each in self.disciplines:
            each.design = Subvector(self.design.layout, numbers[each], self._contributes(each))

    def _lay_out_couplings(self) -> None:
        """A value is exchanged if its target holds it, and it is not constant."""
        exchanged = {each: np.zeros(len(each.model.start), bool) for each in self.disciplines}
        kinds = {each: np.zeros(len(each.model.start), int) for each in self.disciplines}
        serial_numbers = count()
        for output, link in (pair for each in self.disciplines for pair in each.links):
            probe = output.varies * np.random.default_rng(0).uniform(1, 2, len(output.varies))
            exchanged[link.target][link.entries] = link.is_used & (link.transfer @ probe != 0)
            fields = link.target.model.bounds.fields
            kinds[link.target][link.entries] = (
                next(serial_numbers) if fields is None else fields[link.entries]
            )

        boxes = []
        for each, mask in exchanged.items():
            bounds, free = each.model.bounds, np.full(mask.sum(), np.inf)
            metric = Metric(Layout(bounds.layout.comm, len(free)), bounds.metric.weights[mask])
            boxes.append(Box(-free, free, metric, kinds[each][mask]))
        self.couplings, parts = self.concatenate(boxes)
        layout = self.couplings.layout
        for (each, mask), part in zip(exchanged.items(), parts, strict=True):
            numbers = np.full(len(mask), -1)
            numbers[mask] = part.numbers
            each.inputs = Subvector(layout, numbers, self._contributes(each))
        for each in self.disciplines:
            targets = [(link.target.inputs, link.entries) for _, link in each.links]
            numbers = np.concatenate([np.zeros(0, int), *(p.numbers[at] for p, at in targets)])
            contributes = np.concatenate(
                [np.zeros(0, bool), *(p.contributes[at] for p, at in targets)]
            )
            each.responses = Subvector(layout, numbers, contributes)

    def _contributes(self, discipline: Discipline) -> bool:
        return self.comm.rank == 0 or not discipline.is_replicated


def _embedded(matrix: SparseMatrix, part: Subvector, layout: Layout) -> Sequence[Term]:
    """A part's matrix, as terms of the whole's. Of a replicated one, rank 0 alone adds it."""
    places = Copies(layout, [np.where(part.contributes, part.numbers, -1)])
    return Assembly(places, places)([matrix]).terms
