"""The full-space problem in (x, u), gathered on rank 0 for a serial optimizer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.model import Linearization
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.core.records import ConstraintVector, ControlVector, StateVector
from pdeopt.ingredients.kkt.full_space import (
    ADJOINT,
    CONTROL,
    MULTIPLIER,
    STATE,
    sparse_hessian,
    sparse_jacobian,
)
from pdeopt.linalg.collect import collected
from pdeopt.linalg.equilibrate import equilibrate
from pdeopt.linalg.layout import Array, Indices, Layout, Stack
from pdeopt.linalg.solver import Blocks


@dataclass(frozen=True)
class Duals:
    """This rank's multipliers of c, of R and of the two bounds, free of the scales of a start."""

    multipliers: ConstraintVector
    adjoint: StateVector
    z: ControlVector


class SerialNlp:
    """Minimise f over z = (x, u), subject to limits on g = (c, R), all scaled to order one.

    Every method is collective. Arguments are whole vectors, and results are whole on rank 0.
    """

    def __init__(self, start: Point) -> None:
        self._model = model = start.model
        self._comm = model.bounds.layout.comm
        states = Layout(self._comm, len(start.u))
        self._z = Stack(self._comm, [model.bounds.layout, states])
        self._g = Stack(self._comm, [model.limits.layout, states])
        self._linearized: tuple[Array, Linearization] | None = None

        # A barrier weighs every entry by one, so the objective should too.
        self._weight = float(model.bounds.layout.size)
        first = sparse_jacobian(start.sensitivity.partials)
        by_row, by_column = equilibrate(first[ADJOINT, STATE])
        response = start.sensitivity.tangent(np.ones_like(start.x))
        size = states.max(np.maximum(np.abs(start.u), np.abs(response)) / by_column) or 1.0
        size /= 100  # Differences of the state matter, and Ipopt is fastest with those near one.
        self._scales = {
            CONTROL: np.ones_like(start.x),
            MULTIPLIER: np.ones_like(start.constraints),
            STATE: by_column * size,
            ADJOINT: by_row / size,
        }
        self._numbers = {
            block: layout.indices[part]
            for layout, blocks in ((self._z, (CONTROL, STATE)), (self._g, (MULTIPLIER, ADJOINT)))
            for block, part in zip(blocks, layout.slices, strict=True)
        }

        free, zero = np.full_like(start.u, np.inf), np.zeros_like(start.u)
        self.start = self._on_root([start.x, start.u / self._scales[STATE]])
        self.bounds = (
            self._on_root([model.bounds.lower, -free]),
            self._on_root([model.bounds.upper, free]),
        )
        self.limits = (
            self._on_root([model.limits.lower, zero]),
            self._on_root([model.limits.upper, zero]),
        )
        self._first = first
        self._second = sparse_hessian(start.plain.second_partials)
        self._in_jacobian, self.jacobian_pattern = self._pattern(self._first, symmetric=False)
        self._in_hessian, self.hessian_pattern = self._pattern(self._second, symmetric=True)

    def objective(self, z: Array) -> float:
        """The value of f."""
        return self._weight * self._model.objective(*self._owned(z))

    def constraints(self, z: Array) -> Array:
        """The values of g."""
        x, u = self._owned(z)
        residual = self._scales[ADJOINT] * self._model.residual(x, u)
        return self._on_root([self._model.constraints(x, u), residual])

    def gradient(self, z: Array) -> Array:
        """The derivative of f."""
        partials = self._partials(z)
        by_u = self._scales[STATE] * partials.objective_u
        return self._weight * self._on_root([partials.objective_x, by_u])

    def jacobian(self, z: Array) -> Array:
        """The entries of the derivative of g."""
        return self._entries(sparse_jacobian(self._partials(z)), self._first, self._in_jacobian)

    def hessian(self, z: Array, multipliers: Array, weight: float) -> Array:
        """The entries in the lower triangle of the Lagrangian's Hessian."""
        of_c, of_r = self._g.split(multipliers[self._g.indices])
        second = self._partials(z).hessian(
            self._weight * weight, self._scales[ADJOINT] * of_r, of_c
        )
        return self._entries(sparse_hessian(second), self._second, self._in_hessian)

    def iterate(self, z: Array, multipliers: Array, estimate: Residuals | None) -> Iterate:
        """An iterate of the scaled model. Without an estimate, its state is solved for."""
        of_c = self._g.split(multipliers[self._g.indices])[0] / self._weight
        make = Point.solve if estimate is None else Point
        return Iterate(make(self._model, *self._owned(z)), of_c, estimate=estimate)

    def duals(self, multipliers: Array, of_bounds: Array) -> Duals:
        """This rank's part of Ipopt's multipliers."""
        of_c, of_r = self._g.split(multipliers[self._g.indices])
        return Duals(of_c, self._scales[ADJOINT] * of_r, of_bounds[:, self._numbers[CONTROL]])

    def whole_duals(self, duals: Duals) -> list[Array]:
        """The reverse: those of g, of the lower bounds and of the upper bounds."""
        sides = [self._on_root([side, 0 * duals.adjoint]) for side in duals.z]
        return [self._on_root([duals.multipliers, duals.adjoint / self._scales[ADJOINT]]), *sides]

    def _owned(self, z: Array) -> tuple[Array, Array]:
        x, u = self._z.split(z[self._z.indices])
        return x, self._scales[STATE] * u

    def _on_root(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return collected(self._comm, np.concatenate(parts))

    def _partials(self, z: Array) -> Linearization:
        if self._linearized is None or not np.array_equal(z, self._linearized[0]):
            self._linearized = z.copy(), self._model.linearize(*self._owned(z))
        return self._linearized[1]

    def _pattern(
        self, blocks: Blocks, *, symmetric: bool
    ) -> tuple[Indices, tuple[Indices, Indices]]:
        """Which of this rank's stored entries count, and where those of all ranks lie."""
        places = []
        for (i, j), block in blocks.items():
            rows, columns = block.pattern(self._numbers[i], self._numbers[j])
            if symmetric:
                rows = np.where(rows >= columns, rows, -1) if i == j else rows
                rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
            places.append((rows, columns))
        rows, columns = np.hstack(places)
        counted = np.flatnonzero((rows >= 0) & (columns >= 0))
        return counted, (self._on_root([rows[counted]]), self._on_root([columns[counted]]))

    def _entries(self, blocks: Blocks, declared: Blocks, counted: Indices) -> Array:
        if self._z.any(not all(blocks[key].has_pattern_of(declared[key]) for key in declared)):
            raise Stalled("a derivative changed its sparsity pattern, which Ipopt cannot follow")
        scales = self._scales
        entries = [block.scaled(scales[i], scales[j]).entries() for (i, j), block in blocks.items()]
        return self._on_root([np.concatenate(entries)[counted]])
