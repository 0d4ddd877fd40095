"""Joins one compiled problem and a table of data to an Expectation."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeopt.composite.data import DataTable
from pdeopt.composite.scenarios.expectation import Expectation, Scenario
from pdeopt.core.compiled import CompiledProblem, NamedArrays
from pdeopt.core.errors import ProblemError, together
from pdeopt.core.model import Model
from pdeopt.core.statement import compiled
from pdeopt.fem.changes import ChangeDetector, inputs_of, is_among
from pdeopt.fem.compiled import CompiledForms
from pdeopt.fem.model import FormModel
from pdeopt.fem.problem import Problem
from pdeopt.fem.solution import SolutionFields
from pdeopt.linalg.layout import Array


class CompiledScenarios(CompiledProblem):
    """What stands behind `Scenarios`.

    Args:
        problem: That of one scenario.
        table: The data, with a row for each scenario.
        weights: One for each scenario.
        across: The ranks that the scenarios are spread over.

    Attributes:
        owned: The numbers of this rank's scenarios.
        solution: The last run's control, and the state of each of those scenarios.
    """

    settings = "problem", "weights", "coarser", "finer"

    def __init__(
        self, problem: Problem, table: DataTable, weights: Array, across: MPI.Comm
    ) -> None:
        self.problem, self.table, self.weights, self.across = problem, table, weights, across
        forms, self.cases = self.forms, len(table)
        self.comm, self.method = across if across.size > 1 else forms.comm, forms.method
        self._require_alike()
        if len(table) < across.size:
            raise ProblemError(
                f"{len(table)} scenarios cannot be spread over {across.size} ranks. Use fewer "
                "ranks, or leave out `comm` and distribute the mesh."
            )
        self._partition = np.array_split(np.arange(len(table)), across.size)
        self.owned = self._partition[across.rank].tolist()
        self.solution: tuple[Array, list[Array]] | None = None

    @property
    def forms(self) -> CompiledForms:
        """The compiled problem of one scenario."""
        return compiled(self.problem)

    def model(self) -> Model:
        """The expectation of a Model for each scenario."""
        first = together(self.across, self.forms.model)
        self._require_alike()
        outputs = self.forms.system.outputs
        varies = np.repeat(self._varying_constraints(), [part.owned for part in outputs.parts])
        scenarios = [
            Scenario(
                number,
                self.weights[number],
                first if number == self.owned[0] else first.sibling(),
                partial(self.table.load, number),
                varies.astype(bool) | (number == 0),
            )
            for number in self.owned
        ]
        return _ScenarioModel(self, scenarios, first)

    def sizes(self) -> dict[str, int]:
        """The degrees of freedom of all the scenarios' states."""
        return {"states": len(self.table) * self.forms.sizes()["states"]}

    def design(self) -> list[Any]:
        """That of one scenario, which all share."""
        return self.forms.design()

    def constraint_names(self) -> list[str]:
        """Those of one scenario: a field of c spans them all."""
        return self.forms.constraint_names()

    def fields(self, multipliers: Sequence[Sequence[Any]]) -> SolutionFields:
        """Scenario 0, but with each constraint at its worst, and its multipliers summed."""
        limits = self.forms.limits()
        values = [self.forms.system.constraint_values() for _ in self.each_case()]

        def worst(candidates: Any) -> Array:
            excess = np.maximum(candidates - limits.upper, limits.lower - candidates)
            return np.take_along_axis(np.array(candidates), excess.argmax(axis=0)[None], 0)[0]

        envelope = worst(self.across.allgather(worst(values)))
        sums = [self.across.allreduce(sum(each[n] for n in self.owned)) for each in multipliers]
        self.select(0)
        return replace(self.forms.fields(sums, envelope), scenarios=self.cases)

    def inputs(self) -> NamedArrays:
        """The weights, and whatever the scenarios do not set themselves."""
        yield "the scenarios' weights", np.asarray(self.weights, dtype=float)
        yield from ((name, a) for name, a in self.forms.inputs() if not self.table.sets(a))

    def parts(self) -> list[CompiledForms]:
        """The problem of one scenario."""
        return [self.forms]

    def by_case(self, model: Model, values: Array) -> Array:
        """Every scenario's row, whichever rank owns it."""
        assert isinstance(model, Expectation)
        return np.concatenate(self.across.allgather(np.array(model.c_copies.split(values))))

    def from_cases(self, model: Model, rows: Array) -> Array:
        """The reverse."""
        assert isinstance(model, Expectation)
        return model.c_copies.add(list(rows[self.owned]))

    def has_own_start(self) -> bool:
        """That of one scenario, which all share."""
        return self.forms.has_own_start()

    def each_case(self) -> Iterator[int]:
        """Put each of this rank's scenarios in the user's objects, and give its number."""
        assert self.solution is not None
        x, states = self.solution
        for number, u in zip(self.owned, states, strict=True):
            self.table.load(number)
            self.forms.system.load(x, u)
            yield number

    def select(self, number: int) -> None:
        """Put one scenario's data in the user's objects, with the last run's design and state."""
        self.table.load(number)
        if self.solution is not None:
            x, states = self.solution
            owner = next(rank for rank, part in enumerate(self._partition) if number in part)
            u = states[number - self.owned[0]] if number in self.owned else None
            self.forms.system.load(x, self.across.bcast(u, owner))

    def _varying_constraints(self) -> list[bool]:
        """For each constraint, whether the data reach it, directly or through a state."""
        system, varying = self.forms.system, list(self.table.arrays)

        def is_reached(inputs: Sequence[Array]) -> bool:
            return system.states.any(any(is_among(array, varying) for array in inputs))

        for n, (rows, state) in enumerate(
            zip(system.equations, system.state_unknowns, strict=True)
        ):
            boundary = system.pdes[n].dirichlet.data() if n < len(system.pdes) else []
            if is_reached(inputs_of(rows.form) + boundary):
                varying.append(state.function.x.array)
        return [is_reached(inputs_of(rows.form)) for rows in system.constraints]

    def _require_alike(self) -> None:
        """Ranks that each built the problem by themselves must have built the same one."""
        if self.across.size == 1:
            return
        system, digest = self.forms.system, hashlib.sha256()
        geometry = system.pdes[-1].function.function_space.mesh.geometry.x
        for array in (geometry, system.controls.read(), self.weights, *self.table.columns):
            digest.update(np.ascontiguousarray(array))
        if len(set(self.across.allgather(digest.digest()))) > 1:
            raise ProblemError(
                "The ranks differ in the mesh, the start, the weights or the data. Give each rank "
                "all the scenarios, and seed any random numbers."
            )


class _ScenarioModel(Expectation):
    """Ties an Expectation to the user's objects."""

    def __init__(
        self, problem: CompiledScenarios, scenarios: Sequence[Scenario], first: FormModel
    ) -> None:
        super().__init__(scenarios, problem.across)
        self._problem, self._first = problem, first
        self._data = ChangeDetector(
            [a for a in problem.forms.system.data() if not problem.table.sets(a)]
        )
        self._data.changed()

    def keep(self, x: Array, u: Array | None) -> None:
        """Remember every state, and leave scenario 0 in the user's objects."""
        control = self.x_copies.split(x)[0]
        self._problem.solution = None if u is None else (control, self.u_copies.split(u))
        if u is None:
            self._first.keep(control, None)
        self._problem.select(0)

    def per_constraint(self, values: Array) -> list[list[Array | float]]:
        """For each constraint, what a Problem would give in each scenario.

        Of another rank's scenario, that is each number, but no entry of a field.
        """
        owned = list(map(self._first.per_constraint, self.c_copies.split(values)))
        scalars = [[v if np.isscalar(v) else np.zeros(0) for v in each] for each in owned]
        rows = [each for part in self.across.allgather(scalars) for each in part]
        for number, row in zip(self._problem.owned, owned, strict=True):
            rows[number] = row
        return [list(column) for column in zip(*rows, strict=True)]

    def data_changed(self) -> bool:
        """Whether anything has changed that the scenarios do not set themselves."""
        changed = self.bounds.layout.any(self._data.changed())
        if changed:
            self._problem.forms.system.refresh()
        return changed
