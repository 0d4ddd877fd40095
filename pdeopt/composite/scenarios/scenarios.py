"""`Scenarios`: one design for several sets of data."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt.composite.scenarios.expectation import Expectation, Scenario
from pdeopt.core.errors import ProblemError, together
from pdeopt.core.model import Model, ModelSource
from pdeopt.fem.assembly import Watch, array_of, inputs_of, is_among
from pdeopt.fem.model import FormModel
from pdeopt.fem.problem import Problem
from pdeopt.fem.solution import SolutionFields
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array

type Datum = fem.Constant | fem.Function


class Scenarios(ModelSource):
    """Minimise a weighted sum of a Problem's objective over load cases or collocation points.

    The scenarios share the control and the compiled forms. Each has its own state, and must meet
    every constraint. Creating them is collective. See docs/scenarios.md.

    Args:
        problem: The statement of one scenario.
        data: For each Constant or Function that varies, its value in each scenario. A Function's
            value is a Function in its space, a number, or what `interpolate` takes. It is copied.
        weights: One for each scenario. The default gives the mean.
        comm: The ranks to spread the scenarios over, if each has the whole mesh, on COMM_SELF.

    Raises:
        ProblemError: If the input cannot be right.
    """

    def __init__(
        self,
        problem: Problem,
        data: Mapping[Datum, Iterable[Any]],
        weights: ArrayLike | None = None,
        *,
        comm: MPI.Comm | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"Scenarios takes a Problem, not a {type(problem).__name__}.")
        self.problem, self._system = problem, problem._system
        self._across = _ranks_to_spread_over(self._system.states.comm, comm)
        self._comm = self._across if self._across.size > 1 else problem._comm
        self._values = together(self._across, lambda: _columns(self._system, data))
        self._arrays = list(map(array_of, data))
        count = len(self._values[0])
        self.weights = together(self._across, lambda: _weights(weights, count))
        self._require_alike()
        if count < self._across.size:
            raise ProblemError(
                f"{count} scenarios cannot be spread over {self._across.size} ranks. Use fewer "
                "ranks, or leave out `comm` and distribute the mesh."
            )
        self._shares = np.array_split(np.arange(count), self._across.size)
        self._mine = self._shares[self._across.rank].tolist()
        self._method = problem._method
        self._solution: tuple[Array, list[Array]] | None = None

    def __len__(self) -> int:
        """The number of scenarios."""
        return len(self.weights)

    def select(self, number: int) -> None:
        """Put one scenario's data in the user's objects, with the last run's design and state.

        A run leaves scenario 0 there. Collective.
        """
        if number not in range(len(self)):
            raise ProblemError(f"The scenarios are numbered 0 to {len(self) - 1}, not {number!r}.")
        self._enter(number)
        if self._solution is not None:
            x, states = self._solution
            owner = next(rank for rank, share in enumerate(self._shares) if number in share)
            u = states[number - self._mine[0]] if number in self._mine else None
            self._system.load(x, self._across.bcast(u, owner))

    def _model(self) -> Model:
        """A Model that starts from the present values."""
        first = together(self._across, self.problem._model)
        self._require_alike()
        outputs = self._system.outputs
        varies = np.repeat(self._varying_constraints(), [part.owned for part in outputs.parts])
        scenarios = [
            Scenario(
                number,
                self.weights[number],
                first if number == self._mine[0] else first.sibling(),
                partial(self._enter, number),
                varies.astype(bool) | (number == 0),
            )
            for number in self._mine
        ]
        return _ScenarioModel(self, scenarios, first)

    def _sizes(self) -> dict[str, int]:
        return {"states": len(self) * self.problem._sizes()["states"]}

    def _design(self) -> list[Any]:
        return self.problem._design()

    def _constraint_names(self) -> list[str]:
        return self.problem._constraint_names()

    def _fields(self, multipliers: Sequence[Sequence[Any]]) -> SolutionFields:
        """Scenario 0, but with each constraint at its worst, and its multipliers summed."""
        assert self._solution is not None
        system, (x, states) = self._system, self._solution
        limits, values = self.problem._limits(), []
        for number, u in zip(self._mine, states, strict=True):
            self._enter(number)
            system.load(x, u)
            values.append(system.constraint_values())

        def worst(candidates: Any) -> Array:
            excess = np.maximum(candidates - limits.upper, limits.lower - candidates)
            return np.take_along_axis(np.array(candidates), excess.argmax(axis=0)[None], 0)[0]

        envelope = worst(self._across.allgather(worst(values)))
        sums = [self._across.allreduce(sum(each[n] for n in self._mine)) for each in multipliers]
        self.select(0)
        return self.problem._fields(sums, envelope)

    def _sets(self, array: Array) -> bool:
        return is_among(array, self._arrays)

    def _enter(self, number: int) -> None:
        for array, values in zip(self._arrays, self._values, strict=True):
            array[...] = values[number]

    def _varying_constraints(self) -> list[bool]:
        """For each constraint, whether the data reach it, directly or through a state."""
        system, varying = self._system, list(self._arrays)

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
        if self._across.size == 1:
            return
        system, digest = self._system, hashlib.sha256()
        geometry = system.pdes[-1].function.function_space.mesh.geometry.x
        for array in (geometry, system.controls.read(), self.weights, *self._values):
            digest.update(np.ascontiguousarray(array))
        if len(set(self._across.allgather(digest.digest()))) > 1:
            raise ProblemError(
                "The ranks differ in the mesh, the start, the weights or the data. Give each rank "
                "all the scenarios, and seed any random numbers."
            )


class _ScenarioModel(Expectation):
    """Ties an Expectation to the user's objects."""

    def __init__(self, source: Scenarios, scenarios: Sequence[Scenario], first: FormModel) -> None:
        super().__init__(scenarios, source._across)
        self._source, self._first = source, first
        self._data = Watch([a for a in source._system.data() if not source._sets(a)])
        self._data.changed()

    def keep(self, x: Array, u: Array | None) -> None:
        """Remember every state, and leave scenario 0 in the user's objects."""
        control = self._x.split(x)[0]
        self._source._solution = None if u is None else (control, self._u.split(u))
        if u is None:
            self._first.keep(control, None)
        self._source.select(0)

    def per_constraint(self, values: Array) -> list[list[Array | float]]:
        """For each constraint, what a Problem would give in each scenario."""
        mine = dict(
            zip(
                self._source._mine,
                map(self._first.per_constraint, self._c.split(values)),
                strict=True,
            )
        )
        outlines = [[v if np.isscalar(v) else np.zeros(0) for v in each] for each in mine.values()]
        everyone = [each for share in self._across.allgather(outlines) for each in share]
        table = [mine.get(number, outline) for number, outline in enumerate(everyone)]
        return [list(column) for column in zip(*table, strict=True)]

    def data_changed(self) -> bool:
        """Whether anything has changed that the scenarios do not set themselves."""
        changed = self.bounds.layout.any(self._data.changed())
        if changed:
            self._source._system.refresh()
        return changed


def _ranks_to_spread_over(of_mesh: MPI.Comm, comm: object) -> MPI.Comm:
    if comm is None:
        return MPI.COMM_SELF
    if not isinstance(comm, MPI.Comm):
        raise ProblemError(f"`comm` must be an MPI communicator, not {comm!r}.")
    if of_mesh.size > 1:
        raise ProblemError(
            "The mesh is distributed, so the scenarios cannot be. Leave out `comm`, or create the "
            "mesh on MPI.COMM_SELF."
        )
    return comm


def _columns(system: FormSystem, data: object) -> list[Array]:
    """For each datum, an array with a row for each scenario."""
    if not (isinstance(data, Mapping) and data):
        raise ProblemError("`data` must give each Constant or Function its values: {load: [1, 2]}.")
    columns = [_column(system, number, *item) for number, item in enumerate(data.items())]
    if len(counts := {len(column) for column in columns}) > 1 or counts == {0}:
        raise ProblemError(
            "Each datum needs one value for each scenario, and there must be a scenario. "
            f"The numbers of values are {[len(column) for column in columns]}."
        )
    return columns


def _column(system: FormSystem, number: int, datum: object, values: Any) -> Array:
    is_datum = isinstance(datum, fem.Constant | fem.Function)
    if not (is_datum and system.states.any(is_among(array_of(datum), system.data()))) or any(
        datum is control for control in system.controls.given
    ):
        raise ProblemError(
            f"Key {number} of `data` must be a Constant or a Function that appears in the problem, "
            "and is neither a control nor a state."
        )
    kinds = "a number, a callable, or a Function in its space"
    if isinstance(datum, fem.Constant):
        kinds = f"a number or an array of the shape {datum.ufl_shape}"
    try:
        column = np.array([_entries(datum, value) for value in values])
    except (TypeError, ValueError, RuntimeError) as error:
        message = f"Key {number} of `data` needs a list of values, each {kinds}: {error}"
        raise ProblemError(message) from error
    if not system.states.finite(column):
        raise ProblemError(f"The values of key {number} of `data` hold NaN or infinity.")
    return column


def _entries(datum: Any, value: Any) -> Array:
    if isinstance(datum, fem.Constant):
        return np.broadcast_to(np.array(value, dtype=float), datum.ufl_shape)
    function = fem.Function(datum.function_space)
    if (
        isinstance(value, fem.Function)
        and value.function_space.mesh is not datum.function_space.mesh
    ):
        raise ValueError("one is on another mesh.")
    if callable(value) or isinstance(value, fem.Expression):
        function.interpolate(value)
        function.x.scatter_forward()
    else:
        function.x.array[:] = float(value)
    return function.x.array.copy()


def _weights(given: Any, count: int) -> Array:
    try:
        weights = np.full(count, 1 / count) if given is None else np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if not (weights.shape == (count,) and np.isfinite(weights).all() and weights.sum() > 0):
        raise ProblemError(f"`weights` must be {count} finite numbers with a positive sum.")
    return weights
