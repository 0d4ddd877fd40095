"""The elimination of IDF's coupling variables from a linear system."""

import numpy as np

from pdeopt.core.model import Model
from pdeopt.core.point import Sensitivity
from pdeopt.ingredients.multigrid import cycle_at
from pdeopt.linalg.gcrot import Gcrot
from pdeopt.linalg.layout import Array, Layout

_ROUGH, _FINE = 1e-2, 1e-8
_MOST_ITERATIONS = 100


class Couplings:
    """Nested solves with the Jacobian Aᵧ of the couplings by their own variables. Collective.

    Args:
        model: The problem.
        slopes: Those of its CouplingVariables, or None to eliminate nothing.
        uses_cycle: Whether the disciplines' approximate solves are to stand in for the true ones.
        recycled: How many directions GCROT keeps from one nested solve to the next.

    Attributes:
        variables: Their place in this rank's part of the control.
        rows: And that of their equalities among the constraints.
    """

    def __init__(
        self, model: Model, slopes: Array | None, *, uses_cycle: bool, recycled: int
    ) -> None:
        self.exist, self.is_exact = slopes is not None, not uses_cycle
        self._slopes = np.zeros(0) if slopes is None else slopes
        self._controls, self._limits = model.bounds.layout, model.limits.layout
        count = len(self._slopes)
        self.variables = slice(self._controls.owned - count, None)
        self.rows = slice(self._limits.owned - count, None)
        layout, weights = Layout(self._limits.comm, count), model.limits.metric.weights[self.rows]
        self._forward = Gcrot(self._product, layout, weights, recycled)
        self._backward = Gcrot(self._transposed_product, layout, 1 / weights, recycled)

    def prepare(self, sensitivity: Sensitivity) -> None:
        """Move to another point. What GCROT has learnt stays, if the couplings are linear."""
        cycle = None if self.is_exact else cycle_at(sensitivity)
        self._rough = sensitivity.with_solves(*cycle) if cycle else sensitivity
        self._forward.review()
        self._backward.review()

    def jacobian_transposed(self, multipliers: Array) -> Array:
        """Aᵀλ."""
        return self._rough.jacobian_transposed(multipliers)

    def adjoint(self, gradient: Array) -> Array:
        """The multipliers that leave no derivative by the coupling variables: those of MDF."""
        multipliers = self._limits.zeros()
        rhs = -gradient[self.variables] / self._slopes
        multipliers[self.rows] = self._solved(self._backward, rhs)
        return multipliers

    def reduced(self, gradient: Array) -> tuple[Array, Array]:
        """The derivative by the design that those multipliers leave, and the multipliers."""
        multipliers = self.adjoint(gradient)
        if self.exist:
            gradient = gradient + self.jacobian_transposed(multipliers)
            gradient[self.variables] = 0.0
        return gradient, multipliers

    def completed(self, step: Array, change: Array) -> Array:
        """The step, with the coupling variables for which A p is `change` in their rows."""
        if self.exist:
            step, mismatch = step.copy(), (change - self._rough.jacobian(step))[self.rows]
            step[self.variables] += self._solved(self._forward, mismatch) / self._slopes
        return step

    def _solved(self, solver: Gcrot, rhs: Array) -> Array:
        return solver.solve(rhs, _FINE if self.is_exact else _ROUGH, _MOST_ITERATIONS).x

    def _product(self, vector: Array) -> Array:
        """Aᵧ, scaled to a unit diagonal."""
        step = self._controls.zeros()
        step[self.variables] = vector / self._slopes
        return self._rough.jacobian(step)[self.rows]

    def _transposed_product(self, vector: Array) -> Array:
        multipliers = self._limits.zeros()
        multipliers[self.rows] = vector
        return self.jacobian_transposed(multipliers)[self.variables] / self._slopes
