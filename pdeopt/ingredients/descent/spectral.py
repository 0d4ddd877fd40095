"""A subproblem solver for controls that end mostly on their bounds, as densities do."""

from collections.abc import Callable
from functools import partial

from pdeopt.ingredients.descent.merit import LocalModel, Prediction, StepBounds
from pdeopt.ingredients.descent.subproblem import WithinBox, inside
from pdeopt.linalg.layout import Array

_STEPS = 10  # More buy nothing while the face is changing: the model is soon out of date.
_SETTLED = 3  # Steps on one face, after which conjugate gradients take over.
_MEMORY = 5
_MOST_FACES = 10
_LONGEST = 1e3  # The longest ray to project, in radii.


class Spectral(WithinBox):
    """Projected gradient steps of the Barzilai-Borwein length, in a box and a linear constraint.

    Each may move any number of entries onto or off their bounds. Conjugate gradients follow once
    that has ceased. See Birgin, Martínez and Raydan, "Nonmonotone spectral projected gradient
    methods on convex sets".
    """

    def solve(
        self, model: LocalModel, bounds: StepBounds, radius: float, forcing: float
    ) -> Prediction:
        """Stop at the goal, or while the face is still changing after a few steps."""
        bounds = self.narrowed(bounds, radius)
        project, at = partial(model.project, bounds=bounds), model.origin
        if self.layout.any(at.step != (nearest := project(at.step))):
            at = model.predict(nearest)
        slope = self._rms(model.origin.derivative / self.metric.weights)
        if slope == 0:
            return at

        def residual(at: Prediction, length: float = 0.1 * min(radius, 1.0) / slope) -> float:
            return self._rms(project(self._ray(at, length)) - at.step)

        goal = forcing * residual(at)
        for _ in range(_MOST_FACES):
            before = at
            at, has_settled = self._spectral_steps(
                model, at, bounds, min(radius, 1.0) / slope, lambda at: residual(at) <= goal
            )
            if not has_settled or at is before or (left := residual(at)) <= goal:
                break
            inner = self.conjugate_gradients(
                at.hessian,
                -at.derivative,
                inside(at, bounds),
                self.enclosing_ball(radius),
                tolerance=goal / left,
                normal=model.active_normal(at.step),
            )
            reach = min(1.0, self.layout.max(bounds[1] - bounds[0]) / (self.length(inner.x) or 1.0))
            at, share = self.projected_search(model, at, reach * inner.x, bounds)
            if reach * share < 1 or residual(at) <= goal:
                break
        return at

    def _spectral_steps(
        self,
        model: LocalModel,
        at: Prediction,
        bounds: StepBounds,
        crossing: float,
        is_solved: Callable[[Prediction], bool],
    ) -> tuple[Prediction, bool]:
        """The lowest of a few steps, and whether the face has settled.

        The gradient times `crossing` has the length of the radius.
        """
        best, changes, length, on_face = at, [at.change], crossing / 2, 0
        for _ in range(_STEPS):
            direction = model.project(self._ray(at, length), bounds) - at.step
            if (slope := self.layout.dot(at.derivative, direction)) >= 0:
                break
            image = at.hessian(direction)
            self.counts.krylov_iterations += 1
            curvature = self.layout.dot(image, direction)
            overshoots = at.change + slope + curvature / 2 > max(changes[-_MEMORY:]) + 1e-4 * slope
            share = -slope / curvature if overshoots else 1.0
            before, at = at, model.advance(at, share * direction, share * image, bounds)
            changes.append(at.change)
            best = min(best, at, key=lambda prediction: prediction.change)
            on_face = (
                0 if self.layout.any(inside(at, bounds) != inside(before, bounds)) else on_face + 1
            )
            if on_face == _SETTLED or (at is best and is_solved(at)):
                break
            length = self._rms(direction) ** 2 / curvature if curvature > 0 else 3 * length
            length = min(length, _LONGEST * crossing)
        return best, on_face == _SETTLED

    def _ray(self, at: Prediction, length: float) -> Array:
        return at.step - length * at.derivative / self.metric.weights

    def _rms(self, step: Array) -> float:
        return self.lumped.norm(step)
