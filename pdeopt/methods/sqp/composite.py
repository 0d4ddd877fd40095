"""The composite step: towards feasibility first, and then along the constraints."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pdeopt.ingredients.barrier.iteration import rounding_error, unconstrained_reduction
from pdeopt.linalg.cg import Ball
from pdeopt.linalg.layout import Array
from pdeopt.methods.sqp.inexact import FINEST, Solves
from pdeopt.methods.sqp.quadratic import QuadraticModel
from pdeopt.methods.sqp.tangential import Search, Tangent, projected_cg

_NORMAL_SHARE = 0.8  # Of the radius.
_TO_BOUNDARY = 0.995
_CG_TOLERANCE = 1e-2
_MOST_DIRECTIONS = 200
_HALVINGS = 30


@dataclass(frozen=True)
class TrialStep:
    """A step s = n + t, and what the quadratic program expects of it.

    Attributes:
        step: s.
        y: The change of the multipliers.
        defect: B C + J s.
        penalty: The ρ of the merit function.
        predicted: The merit function's decrease.
        unconstrained: The size of the decrease, had no bound or radius been in the way.
        length: The longer of n and t.
        is_sound: Whether inexact solves have left most of that decrease intact.
        is_cut: Whether the barriers have left less than a third of the tangent.
        cancels: Whether a rough tangent lay so far off the null space that little is left of it.
    """

    step: Array
    y: Array
    defect: Array
    penalty: float
    predicted: float
    unconstrained: float
    length: float
    is_sound: bool
    is_cut: bool
    cancels: bool


class CompositeStep:
    """Solves the trust-region subproblem at one iterate, after Byrd and Omojokun. Collective.

    Args:
        at: The iterate.
        solves: For the augmented systems.
        radius: That of the trust region.
        penalty: The least ρ in the merit function f + ⟨y, B C⟩ + ρ ‖B C‖².
    """

    def __init__(self, at: QuadraticModel, solves: Solves, radius: float, penalty: float) -> None:
        self._at, self._solves, self._radius, self._penalty = at, solves, radius, penalty
        self._system = at.system
        self._noise = rounding_error(at.value)

    def quasi_normal(self) -> Array:
        """Powell's dogleg, from the Cauchy point towards the shortest step to feasibility."""
        system, defect = self._system, self._at.defect
        ball = Ball(system.steps, _NORMAL_SHARE * self._radius)
        descent = -system.adjoint(defect)
        image = system.jacobian(descent)
        if not (curvature := system.defects.norm(image) ** 2) > 0:
            return 0 * descent
        share = system.steps.norm(descent) ** 2 / curvature
        if share >= (reach := ball.reach(0 * descent, descent)):
            normal = reach * descent
        else:
            normal, left = share * descent, defect + share * image
            if system.defects.norm(left) > FINEST:
                onward = self._solves.minimum_norm_step(system, left)
                if ball.metric.norm(normal + onward) > ball.radius:
                    onward *= ball.reach(normal, onward)
                normal = normal + onward
        return self._share(normal, 0.5) * normal

    def tangential(self, gradient: Array, radius: float, most: int = _MOST_DIRECTIONS) -> Search:
        """Conjugate gradients within the null space of J."""
        search = projected_cg(
            self._at.hessian,
            gradient,
            project=partial(self._solves.projection, self._system),
            ball=Ball(self._system.steps, radius),
            tolerance=_CG_TOLERANCE / (10 if self._at.barriers.has_inequalities else 1),
            max_iterations=most,
        )
        self._at.point.model.counts.krylov_iterations += search.iterations
        return search

    def restored(self, normal: Array, tangent: Tangent) -> TrialStep:
        """Restore a tangent to the null space, well enough to keep half of the decrease."""
        at, system, solves = self._at, self._system, self._solves
        norm, pair = system.defects.norm, system.defects.inner
        remaining = at.defect + system.jacobian(normal)
        feasibility = norm(at.defect) ** 2 - norm(remaining) ** 2
        of_normal, whole = at.reduction(normal), system.steps.norm(tangent.step)
        of_tangent = unconstrained_reduction(tangent.reduction, whole, self._radius)
        unconstrained = of_tangent + abs(of_normal)
        if not at.barriers.is_empty:
            tangent = self._within_limits(normal, tangent.step, of_normal)
        restored, accuracy = tangent.step, solves.tolerance
        while True:
            restored = solves.restored(system, normal, restored, self._radius, accuracy)
            share = self._share(restored, _TO_BOUNDARY, after=normal)
            step = normal + share * restored
            y = solves.multiplier_change(system, at.gradient + at.hessian(step))
            optimality = of_normal + share * tangent.reduction - pair(y, remaining)
            penalty = self._penalty_for(optimality, feasibility)
            expected = optimality + penalty * feasibility

            defect = at.defect + system.jacobian(step)
            lost = pair(y + penalty * (defect + remaining), defect - remaining)
            accuracy /= 1000
            is_restored = abs(lost) <= expected / 2 + self._noise
            if is_restored or accuracy < FINEST or not solves.is_adaptive:
                break

        predicted = penalty * (norm(at.defect) ** 2 - norm(defect) ** 2)
        predicted += at.reduction(step) - pair(y, defect)
        length = max(system.steps.norm(normal), share * system.steps.norm(tangent.step))
        is_sound = predicted >= expected / 4 - self._noise
        is_cut = system.steps.norm(tangent.step) < whole / 3
        cancels = length > 2 * system.steps.norm(step)
        return TrialStep(
            step, y, defect, penalty, predicted, unconstrained, length, is_sound, is_cut, cancels
        )

    def correction(self, step: Array, error: Array) -> Array:
        """The second-order correction of a step whose defect was off by some error."""
        correction = self._solves.minimum_norm_step(self._system, error)
        return self._share(correction, 0.5, after=step) * correction

    def _penalty_for(self, optimality: float, feasibility: float) -> float:
        """The ρ for which the merit function keeps half of the gain in feasibility."""
        if feasibility > 0 and optimality < -max(self._penalty * feasibility / 2, self._noise):
            return -2 * optimality / feasibility
        return self._penalty

    def _within_limits(self, normal: Array, tangent: Array, of_normal: float) -> Tangent:
        """The best of ever shorter steps, each bent along the bounds that it would cross.

        Shortening the whole step to suit its boldest entry would let one entry hold up the rest.
        """
        at = self._at
        x, best = at.point.x + at.split(normal)[0], Tangent(0 * tangent)
        for share in 0.5 ** np.arange(_HALVINGS):
            step = share * tangent
            dx, du = at.split(step)
            if self._system.steps.layout.any((bent := at.barriers.clipped(x, dx)) != dx):
                step = self._system.followed(np.concatenate([bent, du]))
            reduction = at.reduction(normal + step) - of_normal
            if abs(reduction) < self._noise and share == 1:
                return Tangent(step, reduction)
            if reduction > best.reduction:
                best = Tangent(step, reduction)
            elif best.reduction > 0:
                break
        return best

    def _share(self, step: Array, fraction: float, after: Array | None = None) -> float:
        at = self._at
        x = at.point.x if after is None else at.point.x + at.split(after)[0]
        return at.barriers.max_step_length(x, at.split(step)[0], fraction)
