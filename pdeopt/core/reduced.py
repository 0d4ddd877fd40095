"""The reduced functional, for optimizers outside this package."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.statement import Statement, model_of
from pdeopt.linalg.layout import Array, Layout


class ReducedFunctional:
    """The objective and constraints as functions of the control alone.

    Vectors are NumPy arrays of the entries this rank owns, in the user's units. Derivatives are
    dual vectors, as SciPy and TAO expect; `riesz` turns one into a gradient. The last point is
    remembered with its factors and adjoint, and is left in the user's control and state. Every
    method is collective, and raises StateSolveError if there is no state at x.

    Attributes:
        start: The control's values when the functional was made.
        bounds: The lower and the upper bounds of x.
        limits: The lower and the upper limits of the constraints.
    """

    def __init__(self, problem: Statement[Any] | Model) -> None:
        self._model = model = model_of(problem)
        self._point: Point | None = None
        self.start = model.start.copy()
        self.bounds = model.bounds.lower.copy(), model.bounds.upper.copy()
        self.limits = model.limits.lower.copy(), model.limits.upper.copy()

    @property
    def counts(self) -> Mapping[str, int]:
        """The solves, factorizations and products so far, as in a Result."""
        return asdict(self._model.counts)

    def __call__(self, x: ArrayLike) -> float:
        """The objective."""
        return self._at(x).objective

    def derivative(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> Array:
        """The derivative of the objective, or with multipliers that of f + λᵀc."""
        return self._lagrangian(x, multipliers).derivative.copy()

    def hessian(self, x: ArrayLike, v: ArrayLike, multipliers: ArrayLike | None = None) -> Array:
        """The product of that function's Hessian with v, in two linear solves."""
        return self._lagrangian(x, multipliers).hessian(self._control(v, "v"))

    def constraints(self, x: ArrayLike) -> Array:
        """The values of all constraints, end to end."""
        return self._at(x).constraints.copy()

    def jacobian(self, x: ArrayLike, v: ArrayLike) -> Array:
        """The product A v with the constraints' Jacobian, in one linear solve."""
        return self._at(x).sensitivity.jacobian(self._control(v, "v"))

    def jacobian_transposed(self, x: ArrayLike, w: ArrayLike) -> Array:
        """The product Aᵀ w, in one linear solve."""
        return self._at(x).sensitivity.jacobian_transposed(self._dual(w, "w"))

    def kkt(
        self, x: ArrayLike, multipliers: ArrayLike, v: ArrayLike, w: ArrayLike
    ) -> tuple[Array, Array]:
        """The product (W v + Aᵀ w, A v) with the KKT matrix, in two linear solves."""
        lagrangian = self._lagrangian(x, multipliers)
        return lagrangian.kkt_product(self._control(v, "v"), self._dual(w, "w"))

    def riesz(self, derivative: ArrayLike) -> Array:
        """The gradient that represents a derivative in the control's inner product."""
        return self._model.bounds.metric.riesz(self._control(derivative, "The derivative"))

    def _at(self, values: ArrayLike) -> Point:
        model, known, x = self._model, self._point, self._control(values, "x")
        if model.data_changed() or known is None or model.bounds.layout.any(known.x != x):
            self._point = None
            self._point = Point.solve(model, x, None if known is None else known.u)
            model.keep(x, self._point.u)
        assert self._point is not None
        return self._point

    def _lagrangian(self, x: ArrayLike, multipliers: ArrayLike | None) -> Lagrangian:
        point = self._at(x)
        if multipliers is None:
            return point.plain
        return point.lagrangian(self._dual(multipliers, "The multipliers"))

    def _control(self, values: ArrayLike, name: str) -> Array:
        return _checked(values, self._model.bounds.layout, name, "control")

    def _dual(self, values: ArrayLike, name: str) -> Array:
        return _checked(values, self._model.limits.layout, name, "constraints")


def _checked(values: ArrayLike, layout: Layout, name: str, owner: str) -> Array:
    vector = np.array(values, dtype=float, ndmin=1)
    if layout.any(vector.shape != (layout.owned,)):
        raise ProblemError(
            f"{name} must hold the entries of the {owner} that each rank owns, without ghosts. "
            f"Here that is {layout.owned}, and the shape given is {vector.shape}."
        )
    if not layout.finite(vector):
        raise ProblemError(f"{name} holds NaN or infinity.")
    return vector
