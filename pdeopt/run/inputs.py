"""What a problem is made of, by name, so that a run notices when its callback changes any of it."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from pdeopt.composite.coupling.coupled import Coupled
from pdeopt.composite.coupling.parameters import Parameters
from pdeopt.composite.coupling.variables import controls_of, states_of
from pdeopt.composite.scenarios.scenarios import Scenarios
from pdeopt.core.errors import together
from pdeopt.core.model import Model
from pdeopt.fem.assembly import array_of, is_among
from pdeopt.fem.model import is_as_kept
from pdeopt.fem.problem import Problem
from pdeopt.linalg.layout import Array

type _Named = Iterator[tuple[str, Array]]


class Inputs:
    """A problem's data as they are now. Its methods are collective.

    Attributes:
        can_undo: False once a Model of the user's own has reported a change.
    """

    def __init__(self, problem: object, comm: MPI.Comm) -> None:
        self._problem, self._comm, self.can_undo = problem, comm, True
        self._data = [(name, array, array.copy()) for name, array in _data(problem)]
        parts = _disciplines(problem)
        states = [state for part in parts for state in states_of(part)]
        self._controls = [
            (control, array_of(control).copy())
            for part in parts
            for control in controls_of(part)
            if not any(control is state for state in states)
        ]
        # One call forgets earlier changes. A Model that still reports one always does.
        self._models = together(
            comm,
            lambda: [
                part
                for part in parts
                if isinstance(part, Model) and not (part.data_changed() and part.data_changed())
            ],
        )

    def change(self) -> str | None:
        """The name of something that has changed since, on any rank."""
        now = [array for _, array in _data(self._problem)]
        names = [
            name
            for (name, _, old), new in zip(self._data, now, strict=False)
            if not np.array_equal(old, new, equal_nan=True)
        ]
        names += ["the problem"] * (len(now) != len(self._data))
        names += [
            _named("control", control)
            for control, old in self._controls
            if not (np.array_equal(old, array_of(control)) or is_as_kept(control))
        ]
        own = together(self._comm, lambda: [m for m in self._models if m.data_changed()])
        self.can_undo = not self._comm.allreduce(bool(own), MPI.LOR)
        names += [f"the data of {type(model).__name__}" for model in own]
        return next((name for each in self._comm.allgather(names) for name in each), None)

    def undo(self) -> Callable[[], None]:
        """Put the data back as they were. Gives a function that makes the changes again."""
        changed = [
            (array, old, array.copy())
            for _, array, old in self._data
            if not np.array_equal(old, array, equal_nan=True)
        ]
        for array, old, _ in changed:
            array[...] = old

        def redo() -> None:
            for array, _, new in changed:
                array[...] = new

        return redo


def _disciplines(problem: object) -> list[object]:
    if isinstance(problem, Coupled):
        return list(problem.disciplines.values())
    return [problem.problem if isinstance(problem, Scenarios) else problem]


def _data(problem: object) -> _Named:
    """Views of the arrays that a run reads as it goes, and the values of what it reads once."""
    if isinstance(problem, Problem):
        yield from _problem_data(problem)
    elif isinstance(problem, Scenarios):
        yield "the scenarios' weights", np.asarray(problem.weights, dtype=float)
        yield from (pair for pair in _data(problem.problem) if not problem._sets(pair[1]))
    elif isinstance(problem, Coupled):
        for discipline, part in problem.disciplines.items():
            yield from ((f"{name} in the discipline '{discipline}'", a) for name, a in _data(part))
        yield from _coupling_data(problem)
    elif isinstance(problem, Model):
        for name, box in (("the bounds", problem.bounds), ("the limits", problem.limits)):
            yield from ((name, box.lower), (name, box.upper))


def _problem_data(problem: Problem) -> _Named:
    system = problem._system
    unknowns = {unknown.function for unknown in system.unknowns}
    controls = list(map(array_of, controls_of(problem)))
    for domain in dict.fromkeys(each for form in system.forms for each in form.ufl_domains()):
        yield "the mesh", domain.ufl_cargo().geometry.x
    for pde in system.pdes:
        yield from (
            ("a boundary value", a) for a in pde.dirichlet.data() if not is_among(a, controls)
        )
    for datum in dict.fromkeys(
        each for form in system.forms for each in (*form.constants(), *form.coefficients())
    ):
        if datum not in unknowns:
            kind = "Constant" if isinstance(datum, fem.Constant) else "Function"
            yield _named(kind, datum), array_of(datum)
    yield "the bounds", np.array(problem._controls.bounds(problem.bounds))
    yield "the limits", np.array([(each.lower, each.upper) for each in problem.constraints])


def _coupling_data(problem: Coupled) -> _Named:
    for coupling in problem.couplings:
        if isinstance(parameters := coupling.source, Parameters):
            box = parameters._box()
            yield "the Parameters", parameters.values.copy()
            yield "the bounds of the Parameters", np.array([box.lower, box.upper])
        yield "a coupling's offset", np.asarray(coupling.offset, dtype=float)
        transfer = coupling.transfer
        entries = getattr(transfer, "data", None) if scipy.sparse.issparse(transfer) else transfer
        if isinstance(entries, np.ndarray) and entries.dtype != object:
            yield "a coupling's transfer", entries


def _named(kind: str, variable: Any) -> str:
    name = getattr(variable, "name", "f")  # "f" is DOLFINx's default.
    if name != "f":
        return f"the {kind} '{name}'"
    return "the control" if kind == "control" else f"a {kind}"
