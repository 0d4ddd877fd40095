"""Data that take another value in each copy of a problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.spaces import array_of
from pdeopt.core.errors import ProblemError
from pdeopt.fem.changes import is_among
from pdeopt.fem.compiled import CompiledForms
from pdeopt.linalg.layout import Array

type Datum = fem.Constant | fem.Function


class DataTable:
    """Values of some of a problem's Constants and Functions, with a row for each copy. Collective.

    Args:
        forms: The problem.
        data: For each Constant or Function, its values, as the user gives them. They are copied.
        row: What a message calls a row, such as "scenario".

    Attributes:
        arrays: A view of each datum's own array.
        columns: The values of each datum.
    """

    def __init__(self, forms: CompiledForms, data: object, row: str) -> None:
        if not (isinstance(data, Mapping) and data):
            raise ProblemError(
                "`data` must give each Constant or Function its values: {load: [1, 2]}."
            )
        self.columns = [_column(forms, number, *item) for number, item in enumerate(data.items())]
        counts = [len(column) for column in self.columns]
        if len(set(counts)) > 1 or not counts[0]:
            raise ProblemError(
                f"Each datum needs one value for each {row}, and there must be a {row}. "
                f"The numbers of values are {counts}."
            )
        self.arrays = list(map(array_of, data))

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.columns[0])

    def load(self, row: int) -> None:
        """Write a row into the user's Constants and Functions."""
        for array, column in zip(self.arrays, self.columns, strict=True):
            array[...] = column[row]

    def sets(self, array: Array) -> bool:
        """Whether an array is one that `load` writes."""
        return is_among(array, self.arrays)


def _column(forms: CompiledForms, number: int, datum: Any, values: Any) -> Array:
    if not forms.is_datum(datum):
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
    if not forms.system.states.finite(column):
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
