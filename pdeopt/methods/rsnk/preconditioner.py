"""The IDF preconditioner of Dener's section 3.5, which mimics a step of MDF."""

import numpy as np

from pdeopt.core.model import Model
from pdeopt.core.point import Sensitivity
from pdeopt.linalg.gcrot import Gcrot
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.metric import Metric
from pdeopt.methods.rsnk.flecs import Subspace

_ROUGH, _FINE = 1e-2, 1e-8
_MOST_ITERATIONS = 100


class Preconditioner:
    """The identity, for a problem without coupling variables.

    Attributes:
        keeps_constraints: Whether all that it gives meets the linearised equalities, if any.
    """

    def __init__(self, model: Model) -> None:
        self.keeps_constraints = not model.limits.layout.any(~model.limits.is_free)

    def prepare(self, sensitivity: Sensitivity, controls: Metric) -> None:
        """Move to the point that has these derivatives, and this inner product of the control."""

    def __call__(self, vector: Array) -> Array:
        """The product with (G, C), both primal vectors."""
        return vector.copy()

    def multiplier_change(self, gradient: Array) -> Array | float:
        """One that makes a Lagrangian's derivative smaller, per unit weight."""
        return 0.0

    def correction(self, error: Array, space: Subspace) -> Array:
        """A step that removes an error from the constraints."""
        return space.correction(error)


class IdfPreconditioner(Preconditioner):
    """Inverts the KKT matrix as if its Hessian were I in the design and 0 elsewhere. Collective.

    That takes one nested solve with the Jacobian Aᵧ of the couplings by their own variables, and
    one with its transpose. The rows of other constraints are treated as those of the identity.

    Args:
        model: One that has coupling variables.
        uses_cycle: Whether the disciplines' approximate solves are to stand in for the true ones.
        recycled: How many directions GCROT keeps from one nested solve to the next.
    """

    def __init__(self, model: Model, *, uses_cycle: bool, recycled: int) -> None:
        assert model.coupling_slopes is not None
        self._uses_cycle, self._weights = uses_cycle, model.limits.metric.weights
        self._slopes, count = model.coupling_slopes, len(model.coupling_slopes)
        self._y = slice(model.bounds.layout.owned - count, None)
        self._rows = slice(model.limits.layout.owned - count, None)
        layout, weights = Layout(model.bounds.layout.comm, count), self._weights[self._rows]
        has_others = layout.any(~model.limits.is_free[: self._rows.start])
        self.keeps_constraints = not (uses_cycle or has_others)
        self._forward = Gcrot(self._product, layout, weights, recycled)
        self._backward = Gcrot(self._transposed_product, layout, 1 / weights, recycled)

    def prepare(self, sensitivity: Sensitivity, controls: Metric) -> None:
        """What GCROT has learnt stays, if the couplings are linear."""
        self._controls, cycle = controls, sensitivity.partials.cycle
        self._rough = sensitivity.with_solves(*cycle) if self._uses_cycle and cycle else sensitivity
        self._forward.review()
        self._backward.review()

    def __call__(self, vector: Array) -> Array:
        """The product with (G, C), both primal vectors."""
        top, bottom = np.split(vector, [self._controls.layout.owned])
        gradient, others = self._controls @ top, bottom.copy()
        others[self._rows] = 0.0
        gradient = gradient - self._rough.jacobian_transposed(self._weights * others)

        couplings = -self.multiplier_change(gradient)
        gradient = gradient - self._rough.jacobian_transposed(self._weights * couplings)
        gradient[self._y] = 0.0
        step = self._controls.riesz(gradient)
        mismatch = (bottom - self._rough.jacobian(step))[self._rows]
        step[self._y] = self._solved(self._forward, mismatch) / self._slopes
        return np.concatenate([step, others + couplings])

    def multiplier_change(self, gradient: Array) -> Array:
        """The one that leaves no derivative by the coupling variables: that of MDF's adjoint."""
        change = np.zeros_like(self._weights)
        change[self._rows] = self._solved(self._backward, -gradient[self._y] / self._slopes)
        return change / self._weights

    def correction(self, error: Array, space: Subspace) -> Array:
        """The subspace serves for the other constraints. The couplings get a Newton step."""
        others = error.copy()
        others[self._rows] = 0.0
        step = space.correction(others)
        mismatch = (error + self._rough.jacobian(step))[self._rows]
        step[self._y] -= self._solved(self._forward, mismatch) / self._slopes
        return step

    def _solved(self, solver: Gcrot, rhs: Array) -> Array:
        return solver.solve(rhs, _ROUGH if self._uses_cycle else _FINE, _MOST_ITERATIONS).x

    def _product(self, vector: Array) -> Array:
        """Aᵧ, scaled to a unit diagonal."""
        step = self._controls.layout.zeros()
        step[self._y] = vector / self._slopes
        return self._rough.jacobian(step)[self._rows]

    def _transposed_product(self, vector: Array) -> Array:
        multipliers = np.zeros_like(self._weights)
        multipliers[self._rows] = vector
        return self._rough.jacobian_transposed(multipliers)[self._y] / self._slopes
