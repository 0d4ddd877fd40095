"""FLECS, the flexible equality-constrained subproblem solver of Dener's section 2.3.2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdeopt.ingredients.radius import is_on_boundary
from pdeopt.linalg.dense_trust_region import minimise_in_ball
from pdeopt.linalg.krylov import Arnoldi, fgmres
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Joined, Metric

_DEPENDENT = 1e-10  # A direction whose primal part has a smaller squared share is left out.
_MOST_PENALTY = 1e12
_STRICT = 1e-4
_LEAST = 1e-2
_ROUNDING = 1e-14
_NOISE = 1e-6  # What a preconditioner may miss the null space by.


@dataclass(frozen=True)
class Step:
    """A step, and what the quadratic program expects of it.

    Attributes:
        primal: p.
        dual: The change of the multipliers.
        defect: C + A p.
        reduction: −Gᵀp − ½ pᵀW p.
        penalty: The μ for which it was found.
    """

    primal: Array
    dual: Array
    defect: Array
    reduction: float
    penalty: float


def flecs(
    kkt: Apply,
    residual: Array,
    metrics: tuple[Metric, Metric],
    *,
    preconditioner: Apply,
    tolerance: float,
    max_iterations: int,
    radius: float | None = None,
    shift: Array | float = 0.0,
) -> "Subspace":
    """Run FGMRES on [[W, A*], [A, 0]] (p, d) = −(G, C), and keep its subspace. Collective.

    Given a radius, it also stops once a step fills it, as Steihaug's method does. Going on would
    mostly find rough directions, along which the quadratic model holds least.

    Args:
        kkt: The product with the matrix. All vectors are primal ones.
        residual: (G, C).
        metrics: The inner products of p and of C.
        preconditioner: It may change from one iteration to the next.
        tolerance: The relative residual at which FGMRES stops.
        max_iterations: The most products.
        radius: That of the trust region, if every direction keeps to the linearised constraints.
        shift: Is added to W for FGMRES, whose solution is then nearer the trust region's.
    """
    whole, (primal, dual) = Joined(*metrics), metrics
    slope, violation = map(Metric.norm, metrics, whole.layout.split(residual))

    shifts = np.concatenate([shift + primal.layout.zeros(), dual.layout.zeros()])

    def is_far_enough(space: Arnoldi) -> bool:
        """Each part of the residual is held against its own start, unless that is next to zero."""
        top, bottom = whole.layout.split(space.remainder)
        if primal.norm(top) <= tolerance * max(slope, _LEAST * violation):
            length = min(primal.norm(whole.layout.split(space.least_squares())[0]), 1.0)
            if dual.norm(bottom) <= tolerance * max(violation, _LEAST * length):
                return True
        size = len(space.Z)
        is_due = radius is not None and size % (1 + size // 8) == 0  # Projecting is dear.
        return is_due and Subspace(space, residual, metrics, shift).reaches_boundary(radius or 0.0)

    solution = fgmres(
        lambda vector: kkt(vector) + shifts * vector,
        -residual,
        preconditioner=preconditioner,
        layout=whole.layout,
        weights=whole.__matmul__,
        tolerance=_ROUNDING,
        max_iterations=max_iterations,
        is_far_enough=is_far_enough,
    )
    return Subspace(solution.space, residual, metrics, shift)


class Subspace:
    """The quadratic program, projected through the Arnoldi relation. Collective.

    A step minimises Gᵀp + ½ pᵀW p + ½ μ ‖C + A p‖² over the directions' primal parts, within a
    ball. It descends where W is indefinite, and a step for another radius or μ takes no product.

    Attributes:
        size: The number of directions.
    """

    def __init__(
        self, space: Arnoldi, residual: Array, metrics: tuple[Metric, Metric], shift: Array | float
    ) -> None:
        whole = Joined(*metrics)
        self._primal, self._dual = primal, dual = metrics
        self.arnoldi, self.size, size = space, len(space.Z), primal.layout.owned
        self._split, total = whole.layout.split, whole.layout.total
        self._gradient, self._violation = self._split(residual)
        lengths = np.array([whole.norm(z) or 1.0 for z in space.Z])[:, None]
        directions = np.reshape(space.Z, (len(space.Z), whole.layout.owned)) / lengths
        self._zp, self._zd = np.hsplit(directions, [size])
        self._top, bottom = np.hsplit(space.H.T @ space.V / lengths, [size])  # W Zp + A* Zd, A Zp.
        self._top -= shift * self._zp

        weighted = _rows(primal, self._zp)
        squares, axes = np.linalg.eigh(total(weighted @ self._zp.T))
        is_kept = squares > _DEPENDENT * squares.max(initial=0.0)
        self._to_z = to_z = axes[:, is_kept] / np.sqrt(squares[is_kept])  # To an orthonormal basis.
        self._images = to_z.T @ bottom
        curvature = to_z.T @ total(weighted @ self._top.T - _rows(dual, bottom) @ self._zd.T) @ to_z
        self._w = (curvature + curvature.T) / 2
        self._g = to_z.T @ total(weighted @ self._gradient)
        self._ata = total(_rows(dual, self._images) @ self._images.T)

    @cached_property
    def newton(self) -> Array:
        """The (p, d) of FGMRES."""
        return self.arnoldi.least_squares()

    def step(self, radius: float, penalty: float) -> Step:
        """Solve the subproblem."""
        return self._completed(self._minimiser(radius, penalty), penalty)

    def steered_step(self, radius: float, least_penalty: float, share: float) -> Step:
        """The step for the least penalty that leaves only a share of the removable violation.

        See Byrd, Nocedal and Waltz, "Steering exact penalty methods for nonlinear programming". The
        subspace holds the null space only roughly, so what FGMRES leaves is allowed as well.
        """
        reach = min(1.0, radius / (self._primal.norm(self._split(self.newton)[0]) or radius))
        slack = reach * self._dual.norm(self._split(self.arnoldi.remainder)[1])
        return self._completed(*self._steered(radius, least_penalty, share, slack))

    def feasible_step(self, radius: float) -> Step:
        """The same, if the preconditioner keeps every direction to the linearised constraints."""
        return self._completed(*self._steered(radius, 1.0, _STRICT, 0.0))

    def reaches_boundary(self, radius: float) -> bool:
        """Whether the radius holds that step back."""
        coordinates, _ = self._steered(radius, 1.0, _STRICT, 0.0)
        return is_on_boundary(float(np.linalg.norm(coordinates)), radius)

    def correction(self, error: Array) -> Array:
        """The second-order correction: the shortest step that removes what it can of an error."""
        ridge = 1e-6 * (np.trace(self._ata) or 1.0) / max(len(self._g), 1) * np.eye(len(self._g))
        return self._in_full(np.linalg.solve(self._ata + ridge, -self._pull(error)))

    def negative_curvature(self) -> Array | None:
        """A unit direction of negative curvature that nearly keeps the constraints, or None."""
        if not len(self._g):
            return None
        scale = np.linalg.norm(self._w, 2)
        penalty = 1e6 * scale / max(float(np.linalg.norm(self._ata, 2)), _LEAST)
        curvatures, axes = np.linalg.eigh(self._w + penalty * self._ata)
        return self._in_full(axes[:, 0]) if curvatures[0] < -1e-4 * scale else None

    def _steered(
        self, radius: float, penalty: float, share: float, slack: float
    ) -> tuple[Array, float]:
        best = self._left(minimise_in_ball(self._ata, self._pull(self._violation), 0.8 * radius))
        allowed = best + share * (self._dual.norm(self._violation) - best) + slack
        while True:
            coordinates = self._minimiser(radius, penalty)
            length = float(np.linalg.norm(coordinates))
            curving = max(0.1 * share * min(length, 1.0) ** 2, _NOISE * length)
            if self._left(coordinates) <= allowed + curving or penalty > _MOST_PENALTY:
                return coordinates, penalty
            penalty *= 4

    def _minimiser(self, radius: float, penalty: float) -> Array:
        gradient = self._g + penalty * self._pull(self._violation)
        return minimise_in_ball(self._w + penalty * self._ata, gradient, radius)

    def _completed(self, coordinates: Array, penalty: float) -> Step:
        primal, (newton, dual) = self._in_full(coordinates), self._split(self.newton)
        if self._primal.norm(primal - newton) > 0.5 * self._primal.norm(newton):
            dual = self._dual_for(primal)
        reduction = -float(coordinates @ (self._g + self._w @ coordinates / 2))
        return Step(primal, dual, self._violation + coordinates @ self._images, reduction, penalty)

    def _dual_for(self, step: Array) -> Array:
        """Least-squares multipliers for a step far from Newton's, whose own would mislead."""
        total, weight = self._primal.layout.total, max(np.linalg.norm(self._w), 1.0) ** 2
        top, zp = _rows(self._primal, self._top), _rows(self._primal, self._zp)
        matrix = total(top @ self._top.T + weight * zp @ self._zp.T)
        rhs = total(weight * zp @ step - top @ self._gradient)
        return np.linalg.lstsq(matrix, rhs, rcond=1e-12)[0] @ self._zd

    def _pull(self, violation: Array) -> Array:
        return self._dual.layout.total(self._images @ (self._dual @ violation))

    def _left(self, coordinates: Array) -> float:
        return self._dual.norm(self._violation + coordinates @ self._images)

    def _in_full(self, coordinates: Array) -> Array:
        return self._to_z @ coordinates @ self._zp


def _rows(metric: Metric, vectors: Array) -> Array:
    return np.reshape([metric @ vector for vector in vectors], vectors.shape)
