"""The reduced KKT system of a Newton step."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdeopt.core.model import Model
from pdeopt.core.point import Lagrangian
from pdeopt.linalg.layout import Array, Stack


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
        return np.concatenate([top + self._regularisation(dx), bottom - self.dual * dy])

    def condensed(self, dx: Array) -> Array:
        """The product with the Schur complement of the last block: two linear solves as well."""
        return self.lagrangian.penalised_hessian(dx, 1 / self.dual) + self._regularisation(dx)

    def _regularisation(self, dx: Array) -> Array:
        return self.shift * (self.model.bounds.metric @ dx) + self.primal * dx


class KKTSolver(Protocol):
    """Solves reduced KKT systems, and tells whether they are those of a minimum. Collective.

    Attributes:
        is_convex: False once the system last taken is known to have negative curvature.
    """

    is_convex: bool

    def prepare(self, kkt: ReducedKKT) -> None:
        """Take a new system."""

    def solve(self, rhs: Array) -> Array:
        """Solve with it."""
