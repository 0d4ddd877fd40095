"""GMRES for many right-hand sides, which recycles what the earlier ones have taught it."""

import numpy as np

from pdeopt.linalg.krylov import KrylovSolution, fgmres
from pdeopt.linalg.layout import Apply, Array, Layout

_INDEPENDENT = 1e-4  # A smaller remainder would magnify the errors of A u = c too much.
_SAME = 1e-8
_MOST_NUMBERS = 10**7  # For the u, and again for the c.


class Gcrot:
    """Keeps pairs A u = c with orthonormal c, and runs GMRES on what they leave. Collective.

    See Hicken and Zingg, "A simplified and flexible variant of GCROT for solving nonsymmetric
    linear systems". Each inner direction is kept, not only their sum, and the oldest go first.
    SciPy's gcrotmk cannot serve, as it knows no distributed vectors.

    Args:
        operator: A.
        layout: That of the vectors.
        weights: Those of the residual's norm.
        memory: The most pairs to keep, if they fit in 160 MB. 0 gives plain GMRES.
    """

    def __init__(self, operator: Apply, layout: Layout, weights: Array, memory: int = 500) -> None:
        self._operator, self._layout, self._weights = operator, layout, weights
        self._memory = min(memory, _MOST_NUMBERS // max(layout.size, 1))
        self._u, self._c = np.zeros((2, 0, layout.owned))

    def solve(self, rhs: Array, tolerance: float, max_iterations: int) -> KrylovSolution:
        """Solve to a relative residual."""
        known, rest = self._projected(0 * rhs, rhs)
        pairs: list[tuple[Array, Array]] = []

        def deflated(direction: Array) -> Array:
            """A direction whose image is orthogonal to every c."""
            pairs.append(self._projected(direction, self._operator(direction)))
            return pairs[-1][0]

        whole, left = self._norm(rhs) or 1.0, self._norm(rest) or 1.0
        inner = fgmres(
            lambda _: pairs[-1][1],
            rest,
            preconditioner=deflated,
            layout=self._layout,
            weights=self._weights,
            tolerance=tolerance * whole / left,
            max_iterations=max_iterations,
        )
        for u, c in pairs if self._memory else ():
            self._keep(u, c)
        residual = inner.residual * left / whole
        return KrylovSolution(inner.x - known, residual, inner.iterations, inner.stop, inner.space)

    def review(self) -> None:
        """Forget the pairs if A has changed, which one product shows."""
        if len(self._u):
            mixture = np.random.default_rng(0).standard_normal(len(self._u))
            image = mixture @ self._c
            if self._norm(self._operator(mixture @ self._u) - image) > _SAME * self._norm(image):
                self._u, self._c = self._u[:0], self._c[:0]

    def _keep(self, u: Array, c: Array) -> None:
        before = self._norm(c)
        u, c = self._projected(u, c)
        if (length := self._norm(c)) > _INDEPENDENT * before:
            self._u = np.vstack([self._u, u / length])[-self._memory :]
            self._c = np.vstack([self._c, c / length])[-self._memory :]

    def _projected(self, u: Array, c: Array) -> tuple[Array, Array]:
        for _ in range(2):
            overlaps = self._layout.total(self._c @ (self._weights * c))
            u, c = u - overlaps @ self._u, c - overlaps @ self._c
        return u, c

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(self._layout.dot(self._weights * vector, vector)))
