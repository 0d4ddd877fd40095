"""What a problem is made of, by name, so that a run notices when its callback changes any of it."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeopt.backend.fenicsx.spaces import array_of
from pdeopt.composite.coupling.variables import controls_of, states_of
from pdeopt.core.errors import together
from pdeopt.core.model import Model
from pdeopt.core.own.problem import OwnProblem
from pdeopt.core.statement import Statement, compiled
from pdeopt.fem.compiled import label_of
from pdeopt.fem.model import is_as_kept


class Inputs:
    """A problem's data as they are now. Its methods are collective.

    Attributes:
        can_undo: False once a Model of the user's own has reported a change.
    """

    def __init__(self, problem: Statement[Any] | Model, comm: MPI.Comm) -> None:
        self._problem, self._comm, self.can_undo = problem, comm, True
        self._data = [(name, array, array.copy()) for name, array in compiled(problem).inputs()]
        parts = compiled(problem).parts()
        states = [state for part in parts for state in states_of(part)]
        self._controls = [
            (control, array_of(control).copy())
            for part in parts
            for control in controls_of(part)
            if not any(control is state for state in states)
        ]
        # One call forgets earlier changes. A Model that still reports one always does.
        models = [part.given for part in parts if isinstance(part, OwnProblem)]
        self._models = together(
            comm, lambda: [m for m in models if not (m.data_changed() and m.data_changed())]
        )

    def change(self) -> str | None:
        """The name of something that has changed since, on any rank."""
        now = [array for _, array in compiled(self._problem).inputs()]
        names = [
            name
            for (name, _, old), new in zip(self._data, now, strict=False)
            if not np.array_equal(old, new, equal_nan=True)
        ]
        names += ["the problem"] * (len(now) != len(self._data))
        names += [
            label_of(control, "control") or "the control"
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
