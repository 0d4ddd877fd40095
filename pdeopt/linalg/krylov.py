"""The flexible Arnoldi process, and FGMRES on top of it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np
import scipy.linalg

from pdeopt.linalg.layout import EPSILON, Apply, Array, Layout

_ROUNDING = 1e-14  # No bound can ask for a smaller relative residual.


class Stop(Enum):
    """Why an inner solver stopped."""

    CONVERGED = auto()
    ITERATION_LIMIT = auto()
    STAGNATED = auto()
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()


class Arnoldi:
    """Builds A Z = V H, with V orthonormal in the inner product Σ weights a b. Collective.

    For an inner product that is not diagonal, `weights` is the product with its matrix.

    Attributes:
        beta: The norm of the starting vector, which is beta V[0].
        Z: The vectors that A was applied to.
    """

    def __init__(self, layout: Layout, weights: Array | Apply, start: Array) -> None:
        self._layout = layout
        self._dual: Apply = weights if callable(weights) else partial(np.multiply, weights)
        self.beta = self._norm(start)
        self._basis = np.empty((4, len(start)))
        self._basis[0] = start / (self.beta or 1.0)
        self.Z: list[Array] = []
        self._hessenberg = np.zeros((4, 4))
        self._left_null = np.ones(1)  # The unit vector that is orthogonal to H's columns.

    @property
    def V(self) -> Array:
        """The orthonormal basis, a vector in each row."""
        return self._basis[: len(self.Z) + 1]

    @property
    def H(self) -> Array:
        """The upper Hessenberg matrix."""
        return self._hessenberg[: len(self.Z) + 1, : len(self.Z)]

    def extend(self, direction: Array, image: Array) -> bool:
        """Add a direction z with its image A z. Returns whether the space grew."""
        column = np.zeros(len(self.H))
        for _ in range(2):  # Classical Gram-Schmidt twice is stable, and takes two reductions.
            overlap = self._layout.total(self.V @ self._dual(image))
            image = image - overlap @ self.V
            column += overlap
        remainder = self._norm(image)
        grew = remainder > 10 * EPSILON * float(np.linalg.norm(column))

        if len(self.H) == len(self._basis):
            self._basis = np.vstack([self._basis, np.empty_like(self._basis)])
            self._hessenberg = np.pad(self._hessenberg, (0, len(self._hessenberg)))
        self._basis[len(self.H)] = image / remainder if grew else 0.0
        self.Z.append(direction)
        self.H[:, -1] = [*column, remainder]
        null = np.append(remainder * grew * self._left_null, -(self._left_null @ column))
        self._left_null = (
            null / length if (length := np.linalg.norm(null)) else np.append(self._left_null, 0.0)
        )
        return grew

    @property
    def distance(self) -> float:
        """From the starting vector to the span of A Z: the residual that GMRES would leave."""
        return self.beta * float(abs(self._left_null[0]))

    @property
    def remainder(self) -> Array:
        """That residual as a vector."""
        return self.beta * self._left_null[0] * (self._left_null @ self.V)

    def least_squares(self) -> Array:
        """The combination of Z whose image is nearest to the starting vector."""
        if not self.Z:
            return np.zeros_like(self.V[0])
        target = np.zeros(len(self.H))
        target[0] = self.beta
        lengths = np.linalg.norm(self.H, axis=0) + np.finfo(float).tiny
        coefficients, *_ = scipy.linalg.lstsq(self.H / lengths, target, lapack_driver="gelsy")
        return coefficients / lengths @ np.array(self.Z)

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(max(self._layout.dot(self._dual(vector), vector), 0.0)))


@dataclass(frozen=True)
class KrylovSolution:
    """An approximate solution, with its residual relative to the right-hand side."""

    x: Array
    residual: float
    iterations: int
    stop: Stop
    space: Arnoldi


def fgmres(
    operator: Apply,
    rhs: Array,
    *,
    preconditioner: Apply,
    layout: Layout,
    weights: Array | Apply,
    tolerance: float,
    max_iterations: int,
    bound: Callable[[Array], float] | None = None,
    is_far_enough: Callable[[Arnoldi], bool] | None = None,
) -> KrylovSolution:
    """Solve A x = b by flexible GMRES, without restarts. Collective.

    It minimises the residual in the norm (Σ weights r²)^½. The preconditioner may change from
    one iteration to the next. A may be indefinite: curvature is the caller's concern.
    See Saad, "A flexible inner-outer preconditioned GMRES algorithm".

    It stops once the relative residual is at most `tolerance`, and the absolute one at most
    `bound(x)` if that is given. A caller with a trust region may stop it through `is_far_enough`.
    """
    arnoldi = Arnoldi(layout, weights, rhs)
    stop, grew = Stop.CONVERGED, True
    while arnoldi.distance > tolerance * arnoldi.beta or (
        bound is not None
        and arnoldi.distance > _ROUNDING * arnoldi.beta
        and arnoldi.distance > bound(arnoldi.least_squares())
    ):
        if not grew or len(arnoldi.Z) == max_iterations:
            stop = Stop.ITERATION_LIMIT if grew else Stop.STAGNATED
            break
        direction = preconditioner(arnoldi.V[-1])
        grew = arnoldi.extend(direction, operator(direction))
        if is_far_enough and is_far_enough(arnoldi):
            stop = Stop.BOUNDARY
            break
    if not np.isfinite(arnoldi.H).all():
        return KrylovSolution(np.zeros_like(rhs), 1.0, 0, Stop.STAGNATED, arnoldi)
    residual = arnoldi.distance / (arnoldi.beta or 1.0)
    return KrylovSolution(arnoldi.least_squares(), residual, len(arnoldi.Z), stop, arnoldi)
