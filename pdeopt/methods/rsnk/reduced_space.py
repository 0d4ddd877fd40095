"""A Model with its state eliminated, on which sqp's composite step is a reduced-space one."""

from functools import partial

import numpy as np

from pdeopt.core.abilities.wrapping import ExtendedModel, Wrapping
from pdeopt.core.model import HessianProduct, Linearization
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.sparse import Products, SparseMatrix


class ReducedSpaceModel(ExtendedModel):
    """f(x) and c(x), with total derivatives. The last few points are remembered."""

    def __init__(self, start: Point) -> None:
        full, self._points = start.model, [start]
        self.start, self.bounds, self.limits = full.start, full.bounds, full.limits
        self._full, self.counts, self._nothing = (
            full,
            full.counts,
            Layout(self.bounds.layout.comm, 0),
        )

    def wrapping(self) -> Wrapping:
        """The full model's state is a function of the control."""
        return Wrapping(
            inner=[self._full],
            points=lambda x, _: [(x, self.at(x).u)],
            keeps_entries=False,
            keeps_matrices=False,
        )

    def at(self, x: Array) -> Point:
        """The point of the full model."""
        known = (point for point in self._points if not self.bounds.layout.any(point.x != x))
        point = next(known, None) or self._points[0].moved_to(x)
        self._points = [point, *(other for other in self._points if other is not point)][:4]
        return point

    def objective(self, x: Array, u: Array) -> float:
        """f(x)."""
        return self.at(x).objective

    def constraints(self, x: Array, u: Array) -> Array:
        """c(x)."""
        return self.at(x).constraints

    def linearize(self, x: Array, u: Array) -> Linearization:
        """The total derivatives."""
        point, nothing = self.at(x), self._nothing
        return Linearization(
            objective_x=point.plain.derivative,
            objective_u=u,
            residual_x=SparseMatrix(nothing, self.bounds.layout),
            residual_u=SparseMatrix(nothing, nothing),
            constraints_x=Products(
                point.sensitivity.jacobian, point.sensitivity.jacobian_transposed
            ),
            constraints_u=SparseMatrix(self.limits.layout, nothing),
            solve=np.copy,
            solve_transposed=np.copy,
            hessian=partial(self._hessian, point),
        )

    def _hessian(self, point: Point, weight: float, _: Array, multipliers: Array) -> HessianProduct:
        lagrangian = point.lagrangian(multipliers, weight)

        def product(dx: Array, du: Array) -> tuple[Array, Array]:
            self.counts.hessian_products -= 1  # The caller has counted this one too.
            return lagrangian.hessian(dx), du

        return product
