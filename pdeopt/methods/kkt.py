"""The reduced KKT system of a Newton step."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.model import Model
from pdeopt.core.point import Lagrangian
from pdeopt.linalg.krylov import KrylovSolution, fgmres
from pdeopt.linalg.layout import Apply, Array, Stack


@dataclass(frozen=True)
class ReducedKKT:
    """The operator [[W + shift M + diag(primal), Aᵀ], [A, -diag(dual)]] on (dx, dλ).

    W is the reduced Hessian of a Lagrangian, A the reduced Jacobian of the constraints, and M the
    control's inner product. Neither W nor A is ever formed.
    """

    lagrangian: Lagrangian
    layout: Stack
    shift: float
    primal: Array
    dual: Array

    @property
    def model(self) -> Model:
        """The model that the derivatives come from."""
        return self.lagrangian.sensitivity.model

    @property
    def weights(self) -> Array:
        """Those of a norm for residuals, in which rows with huge diagonal entries count little."""
        of_x, of_c = self.model.bounds.metric.weights, self.model.limits.metric.weights
        return np.concatenate([1 / (of_x + self.primal), 1 / (1 / of_c + self.dual)])

    def __call__(self, vector: Array) -> Array:
        """The product with a vector: two linear solves."""
        dx, dy = self.layout.split(vector)
        top, bottom = self.lagrangian.kkt_product(dx, dy)
        top = top + self.shift * (self.model.bounds.metric @ dx) + self.primal * dx
        return np.concatenate([top, bottom - self.dual * dy])

    def solve(
        self, rhs: Array, preconditioner: Apply, tolerance: float, max_iterations: int
    ) -> KrylovSolution:
        """Solve by FGMRES."""
        solution = fgmres(
            self,
            rhs,
            preconditioner=preconditioner,
            layout=self.layout,
            weights=self.weights,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        self.model.counts.krylov_iterations += solution.iterations
        return solution
