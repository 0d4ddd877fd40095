"""The augmented systems [[I, J*], [J, 0]], by GMRES with the approximate Schur preconditioner.

The equalities are C = (R, c), in z = (x, u). Their rows are multiplied by B ≈ (∂R/∂u)⁻¹, so that a
residual is measured by the change of state that would remove it. GMRES on the system for J = B C′
is GMRES with the preconditioner diag(I, I, BᵀB) on that for C′, in a norm that no mesh affects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeopt.core.point import Point
from pdeopt.core.scaled import units_at
from pdeopt.linalg.krylov import fgmres
from pdeopt.linalg.layout import Array
from pdeopt.linalg.metric import Joined, Metric
from pdeopt.methods.sqp.state_metric import Inverse

_MOST_ITERATIONS = 200
_FEW_ROWS = 30  # So many are scaled one by one, at a solve each.


@dataclass(frozen=True)
class Solution:
    """The two parts of a solution, and J* y, which comes at no cost."""

    step: Array
    y: Array
    normal_part: Array


class AugmentedSystem:
    """The linearised equalities at one point. Collective.

    Args:
        point: Where.
        controls: The control's inner product.
        states: The state's.
        inverse: B.

    Attributes:
        steps: The inner product of z.
        defects: That of B C, and of its multipliers y.
    """

    def __init__(self, point: Point, controls: Metric, states: Metric, inverse: Inverse) -> None:
        model, limits = point.model, point.model.limits
        self._partials, self._inverse = point.sensitivity.partials, inverse
        self._counts = model.counts
        self.steps, self.defects = Joined(controls, states), Joined(states, limits.metric)
        self._z, self._y = self.steps.layout, self.defects.layout
        self._metric = Joined(self.steps, self.defects)
        self._whole = self._metric.layout
        self._per_row = 1.0 * ~limits.is_free
        self._has_rows = limits.layout.any(self._per_row > 0)
        if self._has_rows:
            self._per_row /= self._slopes(point)

    def defect(self, residual: Array, violation: Array) -> Array:
        """B C. The rows of c are those that would be left once the state had been corrected."""
        correction = self._inverse.forward(residual)
        if self._has_rows:
            violation = violation - self._partials.constraints_u @ correction
        return np.concatenate([correction, self._per_row * violation])

    def multipliers(self, y: Array) -> tuple[Array, Array]:
        """The ψ and λ with ψᵀR + λᵀc = ⟨y, B C⟩."""
        of_state, of_rows = self._y.split(self.defects @ y)
        multipliers = self._per_row * of_rows
        if self._has_rows:
            of_state = of_state - self._partials.constraints_u.T @ multipliers
        return self._inverse.backward(of_state), multipliers

    def jacobian(self, step: Array) -> Array:
        """J z."""
        partials, (dx, du) = self._partials, self._z.split(step)
        return self.defect(
            partials.residual_x @ dx + partials.residual_u @ du,
            partials.constraints_x @ dx + partials.constraints_u @ du,
        )

    def adjoint(self, y: Array) -> Array:
        """J* y."""
        return self.steps.riesz(np.concatenate(self._partials.gradient(0.0, *self.multipliers(y))))

    def followed(self, step: Array, defect: Array | float = 0.0) -> Array:
        """The step, with its state moved to where the linearised state equation puts it."""
        dx, du = self._z.split(step)
        return np.concatenate([dx, du - self._y.split(defect + self.jacobian(step))[0]])

    def _slopes(self, point: Point) -> Array:
        """How fast each equality can change. It is measured by the step that would meet it."""
        limits, is_equality = point.model.limits, self._per_row > 0
        slopes, groups = units_at(point).slopes.copy(), list(limits.each_field())
        if limits.fields is None:
            numbers = np.concatenate(
                limits.layout.comm.allgather(limits.layout.indices[is_equality])
            )
            groups = [limits.layout.indices == n for n in numbers if len(numbers) <= _FEW_ROWS]
        for group in groups:
            y = np.concatenate([0 * point.u, 1.0 * (group & is_equality)])
            if length := self.defects.norm(y):
                slopes[group] = self.steps.norm(self.adjoint(y)) / length
        violation = limits.equality_violation(point.constraints)
        slopes = np.maximum(slopes, limits.sizes(violation, is_equality))
        return np.where(slopes > 1e-12, slopes, 1.0)

    def __call__(self, vector: Array) -> Array:
        """The product with the preconditioned matrix."""
        step, y = self._whole.split(vector)
        return np.concatenate([step + self.adjoint(y), self.jacobian(step)])

    def solve(
        self,
        first: Array | None,
        second: Array | None,
        *,
        tolerance: float = 1.0,
        bound: Callable[[Array], float] | None = None,
    ) -> Solution:
        """Solve z + J* y = first, J z = second. A part that is None is zero.

        The residual's two parts have lengths that sum to at most `tolerance` times the length of
        the right-hand side, and to at most `bound(z)`.
        """
        split = self._whole.split
        first = self._z.zeros() if first is None else first
        solution = fgmres(
            self,
            np.concatenate([first, self._y.zeros() if second is None else second]),
            preconditioner=np.copy,
            layout=self._whole,
            weights=self._metric.__matmul__,
            tolerance=max(tolerance / np.sqrt(2), 1e-14),
            max_iterations=_MOST_ITERATIONS,
            bound=bound and (lambda vector: bound(split(vector)[0]) / np.sqrt(2)),
        )
        self._counts.augmented_solves += solution.iterations > 0
        self._counts.augmented_iterations += solution.iterations
        (step, y), (error, infeasibility) = split(solution.x), split(solution.space.remainder)
        normal_part = first - step - error
        # J's block for the state is about I, so the state can take up what J z lacks, at no cost.
        self._z.split(step)[1][:] += self._y.split(infeasibility)[0]
        return Solution(step, y, normal_part)
