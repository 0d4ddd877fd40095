"""The solutions from which the reduced bases are made."""

from collections.abc import Sequence

import numpy as np

from pdeopt.core.equations import Equation
from pdeopt.core.records import Packable
from pdeopt.linalg.layout import Array
from pdeopt.linalg.pod import Snapshots


class SnapshotSets(Packable):
    """For each equation, the snapshots of its state and those of its adjoint."""

    def __init__(self, equations: Sequence[Equation], capacity: int | None) -> None:
        self._equations = equations
        self.pairs = [
            (Snapshots(each.layout, capacity), Snapshots(each.layout, capacity))
            for each in equations
        ]

    def pack(self) -> Array:
        """Those of the state and those of the adjoint, as rows like u that are padded by zeros."""
        most = max((len(each.vectors) for pair in self.pairs for each in pair), default=0)
        rows = np.zeros((2, most, sum(equation.layout.owned for equation in self._equations)))
        for equation, pair in zip(self._equations, self.pairs, strict=True):
            for kind, each in zip(rows, pair, strict=True):
                for row, vector in zip(kind, each.vectors, strict=False):
                    row[equation.part] = vector
        return rows

    def unpack(self, rows: Array) -> None:
        """Take in such rows. The padding adds no snapshot."""
        for equation, pair in zip(self._equations, self.pairs, strict=True):
            for kind, each in zip(rows, pair, strict=True):
                for row in kind:
                    each.add(row[equation.part])
