"""Reduced KKT solves from products alone, with Meng's low-rank preconditioner."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pdeopt.ingredients.kkt.reduced import ReducedKKT
from pdeopt.linalg.krylov import Arnoldi, KrylovSolution, Stop, fgmres
from pdeopt.linalg.layout import Apply, Array

_FORCING = 1e-2  # The residual that a solve may leave, as a share of the right-hand side.
_LEAST_ITERATIONS = 20
_MOST_ITERATIONS = 1000
_MOST_RANK = 2560
_BASIS_ENTRIES = 2**27  # A gigabyte on each rank.
_NOISE = 1e-6  # Differenced Hessians are this inexact.


class CondensedSolver:
    """Solves by FGMRES after eliminating the multipliers, with no preconditioner. Collective.

    The condensed matrix is S = W + shift M + diag(primal) + Aᵀ diag(dual)⁻¹ A. A product with it
    costs two linear solves, as one with the whole KKT matrix does, and it is positive definite
    exactly when the KKT matrix is that of a minimum. Equalities are elastic, so they condense too.

    Attributes:
        is_convex: False once a Krylov space has shown negative curvature.
    """

    def prepare(self, kkt: ReducedKKT) -> None:
        """Take a new system."""
        self._kkt, self.is_convex = kkt, True
        self._layout, self._weights = kkt.model.bounds.layout, kkt.model.bounds.metric.weights

    def solve(self, rhs: Array) -> Array:
        """Solve the reduced system: inexactly in the control's rows, exactly in the others."""
        kkt, sensitivity = self._kkt, self._kkt.lagrangian.sensitivity
        top, bottom = kkt.layout.split(rhs)
        goal = _FORCING * np.sqrt(kkt.layout.dot(kkt.weights * rhs, rhs))
        if kkt.model.limits.layout.size == 0:
            return self._solve_condensed(top, goal)
        dx = self._solve_condensed(top + sensitivity.jacobian_transposed(bottom / kkt.dual), goal)
        return np.concatenate([dx, (sensitivity.jacobian(dx) - bottom) / kkt.dual])

    def _solve_condensed(self, rhs: Array, goal: float) -> Array:
        return self._fgmres(rhs, goal, lambda r: r / self._weights, _MOST_ITERATIONS).x

    def _fgmres(self, rhs: Array, goal: float, preconditioner: Apply, limit: int) -> KrylovSolution:
        size = np.sqrt(self._layout.dot(rhs / self._weights, rhs))
        solution = fgmres(
            self._kkt.condensed,
            rhs,
            preconditioner=preconditioner,
            layout=self._layout,
            weights=1 / self._weights,
            tolerance=float(np.clip(goal / (size or 1.0), 1e-14, _FORCING)),
            max_iterations=limit,
        )
        self._kkt.model.counts.krylov_iterations += solution.iterations
        if solution.iterations:
            space = solution.space
            self._note_curvature(self._layout.total(np.array(space.Z) @ space.V.T) @ space.H)
        return solution

    def _note_curvature(self, projected: Array) -> None:
        """Look for negative curvature in ZᵀSZ, beyond what its asymmetry shows to be noise."""
        scale = 1 / np.sqrt(np.abs(np.diag(projected)) + np.finfo(float).tiny)
        balanced = scale[:, None] * projected * scale
        noise = _NOISE + np.linalg.norm(balanced - balanced.T)
        self.is_convex &= bool(np.linalg.eigvalsh(balanced + balanced.T)[0] > -noise)


@dataclass
class LanczosState:
    """The rank that the last solve needed, which the next one starts with."""

    rank: int


class LanczosSolver(CondensedSolver):
    """The same, preconditioned by a diagonal plus the low-rank term that Lanczos finds.

    The diagonal holds the bounds exactly, and a multiple of the control's weights for all that the
    low-rank term misses. Whenever FGMRES stalls, the rank doubles.
    """

    def __init__(self, state: LanczosState) -> None:
        self._state = state

    def prepare(self, kkt: ReducedKKT) -> None:
        """Take a new system, and build its preconditioner."""
        super().prepare(kkt)
        free = kkt.model.bounds.is_free
        most = min(
            self._layout.sum(free), _BASIS_ENTRIES * self._layout.comm.size / self._layout.size
        )
        self._most_rank = int(min(most, _MOST_RANK))
        # The model is scaled, so the β of Meng's equation 25 is one.
        self._diagonal = kkt.primal + (kkt.shift + 1.0) * self._weights
        start = free * self._layout.noise() / np.sqrt(self._diagonal)
        self._lanczos, self._can_grow = Arnoldi(self._layout, self._diagonal, start), True
        self._grow()

    def _grow(self) -> None:
        lanczos, self._state.rank = self._lanczos, max(min(self._state.rank, self._most_rank), 1)
        while self._can_grow and len(lanczos.Z) < self._state.rank:
            vector = lanczos.V[-1]
            self._can_grow = lanczos.extend(vector, self._kkt.condensed(vector) / self._diagonal)
        projected = lanczos.H[:-1]
        self._note_curvature(projected)
        values, self._ritz_vectors = scipy.linalg.eigh((projected + projected.T) / 2)
        self._ritz_values = np.maximum(np.abs(values), 1e-15 * np.abs(values).max() or 1.0)
        self._tail = abs(projected[-1, -1]) or 1.0

    def _precondition(self, residual: Array) -> Array:
        basis, ritz = self._lanczos.V[:-1], self._ritz_vectors
        overlap = self._layout.total(basis @ residual)
        inside = ritz @ (overlap @ ritz / self._ritz_values)
        return residual / self._diagonal / self._tail + (inside - overlap / self._tail) @ basis

    def _solve_condensed(self, rhs: Array, goal: float) -> Array:
        dx = self._layout.zeros()
        while True:
            is_last = self._state.rank >= self._most_rank or not self._can_grow
            limit = _MOST_ITERATIONS if is_last else max(_LEAST_ITERATIONS, self._state.rank // 8)
            solution = self._fgmres(rhs, goal, self._precondition, limit)
            dx = dx + solution.x
            if is_last or solution.stop is not Stop.ITERATION_LIMIT or not self.is_convex:
                return dx
            rhs = rhs - self._kkt.condensed(solution.x)
            self._state.rank *= 2
            self._grow()
