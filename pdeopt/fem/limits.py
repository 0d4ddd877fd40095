"""Limits that are Functions or Constants, and are infinite where there is to be none."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.spaces import array_of
from pdeopt.backend.fenicsx.symbolic import terminals
from pdeopt.fem.functionals import Constraint

_NO_LIMIT = 1e100  # Its square is still finite.


class VaryingLimits:
    """The data that the constraints' limits are made of."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        limits = (getattr(each.limit, "expression", each.limit) for each in constraints)
        self._data = [
            terminal
            for limit in limits
            for terminal in terminals(limit)
            if isinstance(terminal, fem.Function | fem.Constant)
        ]

    @contextmanager
    def finite(self) -> Iterator[None]:
        """Let huge values stand in for infinite ones, which would spoil a cell's other nodes."""
        arrays = [a for a in map(array_of, self._data) if np.any(np.abs(a) > _NO_LIMIT)]
        given = [array.copy() for array in arrays]
        try:
            for array in arrays:
                array.clip(-_NO_LIMIT, _NO_LIMIT, out=array)
            yield
        finally:
            for array, values in zip(arrays, given, strict=True):
                array[...] = values
