"""The flexible Arnoldi process, and FGMRES on top of it."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pdeopt.linalg.layout import EPSILON, Apply, Array, Layout


class Stop(Enum):
    """Why an inner solver stopped."""

    CONVERGED = auto()
    ITERATION_LIMIT = auto()
    STAGNATED = auto()


class Arnoldi:
    """Builds A Z = V H, with V orthonormal in the inner product Σ weights a b. Collective.

    Attributes:
        beta: The norm of the starting vector, which is beta V[0].
        V: The orthonormal basis, a vector in each row.
        Z: The vectors that A was applied to.
        H: The upper Hessenberg matrix, of one row more than Z.
    """

    def __init__(self, layout: Layout, weights: Array, start: Array) -> None:
        self._layout, self._weights = layout, weights
        self.beta = self._norm(start)
        self._basis = np.empty((4, len(start)))
        self._basis[0] = start / (self.beta or 1.0)
        self.Z: list[Array] = []
        self.H = np.zeros((1, 0))

    @property
    def V(self) -> Array:
        """The basis so far."""
        return self._basis[: len(self.H)]

    def extend(self, direction: Array, image: Array) -> bool:
        """Add a direction z with its image A z. Returns whether the space grew."""
        column = np.zeros(len(self.H))
        for _ in range(2):  # Classical Gram-Schmidt twice is stable, and takes two reductions.
            overlap = self._layout.total(self.V @ (self._weights * image))
            image = image - overlap @ self.V
            column += overlap
        remainder = self._norm(image)
        grew = remainder > 10 * EPSILON * float(np.linalg.norm(column))

        if len(self.H) == len(self._basis):
            self._basis = np.vstack([self._basis, np.empty_like(self._basis)])
        self._basis[len(self.H)] = image / remainder if grew else 0.0
        self.Z.append(direction)
        self.H = np.pad(self.H, ((0, 1), (0, 1)))
        self.H[:, -1] = [*column, remainder]
        return grew

    def least_squares(self) -> tuple[Array, float]:
        """The coefficients y that bring A Z y nearest to the starting vector, and the distance."""
        target = np.zeros(len(self.H))
        target[0] = self.beta
        lengths = np.linalg.norm(self.H, axis=0) + np.finfo(float).tiny
        coefficients = np.linalg.lstsq(self.H / lengths, target, rcond=EPSILON)[0] / lengths
        return coefficients, float(np.linalg.norm(target - self.H @ coefficients))

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(self._layout.dot(self._weights * vector, vector)))


@dataclass(frozen=True)
class KrylovSolution:
    """An approximate solution, with its residual relative to the right-hand side."""

    x: Array
    residual: float
    iterations: int
    stop: Stop


def fgmres(
    operator: Apply,
    rhs: Array,
    *,
    preconditioner: Apply,
    layout: Layout,
    weights: Array,
    tolerance: float,
    max_iterations: int,
) -> KrylovSolution:
    """Solve A x = b by flexible GMRES, without restarts. Collective.

    It minimises the residual in the norm (Σ weights r²)^½. The preconditioner may change from
    one iteration to the next. A may be indefinite: curvature is the caller's concern.
    See Saad, "A flexible inner-outer preconditioned GMRES algorithm".
    """
    arnoldi = Arnoldi(layout, weights, rhs)
    coefficients: Array = np.zeros(0)
    residual = arnoldi.beta
    stop = Stop.CONVERGED
    while residual > tolerance * arnoldi.beta:
        if len(arnoldi.Z) == max_iterations:
            stop = Stop.ITERATION_LIMIT
            break
        direction = preconditioner(arnoldi.V[-1])
        grew = arnoldi.extend(direction, operator(direction))
        if not np.isfinite(arnoldi.H).all():
            stop = Stop.STAGNATED
            break
        coefficients, residual = arnoldi.least_squares()
        if not grew and residual > tolerance * arnoldi.beta:
            stop = Stop.STAGNATED
            break
    x = sum((c * z for c, z in zip(coefficients, arnoldi.Z, strict=False)), np.zeros_like(rhs))
    return KrylovSolution(x, residual / (arnoldi.beta or 1.0), len(arnoldi.Z), stop)
