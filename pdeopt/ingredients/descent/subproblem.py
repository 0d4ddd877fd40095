"""Two ways to minimise a local model within the bounds and a trust region.

Both alternate projected searches, which change many active bounds at once, with conjugate
gradients on a face. Projection is cheap only in the lumped inner product, so the searches use that
one. Conjugate gradients use the true one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pdeopt.core.model import Model
from pdeopt.ingredients.descent.merit import LocalModel, Prediction, StepBounds
from pdeopt.ingredients.descent.preconditioner import FacePreconditioner, PreconditionerState
from pdeopt.linalg.cg import Ball, CGSolution, steihaug
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Apply, Array, Mask
from pdeopt.linalg.metric import Metric

_SUFFICIENT = 0.01
_MOST_TRIALS = 30
_MOST_FACES = 20
_MOST_ITERATIONS = 500


def unblocked(at: Prediction, bounds: StepBounds) -> Mask:
    """The entries that the derivative does not press against a limit."""
    least, greatest = bounds
    pressed = np.where(at.derivative > 0, at.step <= least, at.step >= greatest)
    return (least < greatest) & ~(pressed & (at.derivative != 0))


def inside(at: Prediction, bounds: StepBounds) -> Mask:
    """The entries that are on no limit."""
    return (bounds[0] < at.step) & (at.step < bounds[1])


@dataclass
class SubproblemState:
    """What one subproblem leaves to the next.

    Attributes:
        cauchy_length: The step length of the last search along the gradient.
        preconditioner: That of the conjugate gradients.
    """

    cauchy_length: float = 1.0
    preconditioner: PreconditionerState = field(default_factory=PreconditionerState)


class SubproblemSolver(ABC):
    """What the solvers share. One object serves a whole run. Collective."""

    def __init__(self, model: Model, state: SubproblemState) -> None:
        self._bounds, self.counts = model.bounds, model.counts
        self.metric, self.layout = model.bounds.metric, model.bounds.layout
        self._state = state
        self.preconditioner = FacePreconditioner(model.bounds, state.preconditioner)

    @abstractmethod
    def length(self, step: Array) -> float:
        """The norm that the radius bounds."""

    @abstractmethod
    def solve(
        self, model: LocalModel, bounds: StepBounds, radius: float, forcing: float
    ) -> Prediction:
        """A step that cuts the model's projected gradient to `forcing` of itself, if one fits."""

    def conjugate_gradients(
        self,
        hessian: Apply,
        rhs: Array,
        face: Mask,
        ball: Ball,
        *,
        tolerance: float,
        max_iterations: int = _MOST_ITERATIONS,
        least_gain: float = 0.0,
        normal: Array | None = None,
    ) -> CGSolution:
        """Minimise a quadratic in the entries of a face, within the plane that has a normal."""
        riesz = self.preconditioner.on(face)
        if normal is not None and self.layout.any(face * normal != 0):
            across, whole = riesz(normal), hessian
            across /= self.layout.dot(normal, across)

            def tangential(dual: Array) -> Array:
                return dual - self.layout.dot(across, dual) * normal

            # Twice, since the part along the normal may be nearly all of it.
            rhs, hessian = tangential(tangential(rhs)), lambda step: tangential(whole(step))
        solution = steihaug(
            hessian,
            rhs,
            preconditioner=riesz,
            ball=ball,
            tolerance=tolerance,
            max_iterations=min(max_iterations, 5 * self.layout.size),
            least_gain=least_gain,
        )
        self.counts.krylov_iterations += solution.iterations
        return solution

    @cached_property
    def lumped(self) -> Metric:
        """The inner product in which projection onto the bounds is cheap."""
        return Metric(self.layout, self.metric.weights)

    def _residual(self, at: Prediction, bounds: StepBounds) -> float:
        derivative = at.derivative * unblocked(at, bounds)
        return float(np.sqrt(self.layout.dot(derivative, derivative / self.metric.weights)))

    def projected_search(
        self, model: LocalModel, at: Prediction, direction: Array, bounds: StepBounds
    ) -> tuple[Prediction, float]:
        """Backtrack along a projected ray to a sufficient decrease. Also gives the share taken."""
        share = 1.0
        for _ in range(_MOST_TRIALS):
            step = model.project(at.step + share * direction, bounds)
            slope = self.layout.dot(at.derivative, step - at.step)
            if slope >= 0:  # The projection has bent the ray uphill.
                share /= 2
                continue
            trial = model.predict(step)
            change = trial.change - at.change
            if change <= _SUFFICIENT * slope:
                return trial, share
            share *= float(np.clip(slope / (2 * (slope - change)), 0.1, 0.5))
        return at, 0.0

    def _cauchy_step(
        self, model: LocalModel, at: Prediction, bounds: StepBounds, radius: float
    ) -> Prediction:
        """A Cauchy step: search along the projected gradient, from a little beyond last time."""
        direction = -at.derivative * unblocked(at, bounds) / self.metric.weights
        if (size := self.length(direction)) == 0:
            return at
        length = min(2 * self._state.cauchy_length, radius / size)
        found, share = self.projected_search(model, at, length * direction, bounds)
        self._state.cauchy_length = share * length or self._state.cauchy_length
        return found


class LinMore(SubproblemSolver):
    """A Cauchy step, and then Steihaug's method on one face after another, within a ball.

    See Lin and Moré, "Newton's method for large bound-constrained optimization problems".
    """

    def length(self, step: Array) -> float:
        """The norm of the control's inner product."""
        return self.metric.norm(step)

    def solve(
        self, model: LocalModel, bounds: StepBounds, radius: float, forcing: float
    ) -> Prediction:
        """Stop at the goal or on the boundary of the ball."""
        at = model.origin
        goal = forcing * self._residual(at, bounds)
        if self.layout.any(self._bounds.is_limited & self._bounds.is_free):
            at = self._cauchy_step(model, at, bounds, radius)
        for _ in range(_MOST_FACES):
            if (residual := self._residual(at, bounds)) <= goal:
                break
            inner = self.conjugate_gradients(
                at.hessian,
                -at.derivative,
                unblocked(at, bounds),
                Ball(self.metric, radius, at.step),
                tolerance=goal / residual,
            )
            at, share = self.projected_search(model, at, inner.x, bounds)
            if share == 0 or (share == 1 and inner.stop is not Stop.CONVERGED):
                break
        self.preconditioner.learn(at.step, lambda: at.derivative - model.origin.derivative)
        return at


class WithinBox(SubproblemSolver):
    """A solver whose trust region is a box, which it takes as further bounds."""

    def length(self, step: Array) -> float:
        """The maximum norm."""
        return self.layout.max(np.abs(step))

    @staticmethod
    def narrowed(bounds: StepBounds, radius: float) -> StepBounds:
        """The bounds on a step, with the trust region among them."""
        return np.maximum(bounds[0], -radius), np.minimum(bounds[1], radius)

    def enclosing_ball(self, radius: float) -> Ball:
        """Negative curvature is followed beyond every corner of the box, and projected back."""
        return Ball(self.lumped, 2 * radius * np.sqrt(self.layout.sum(self.metric.weights)))


class MoreToraldo(WithinBox):
    """Gradient projection until the face settles, then conjugate gradients on it, within a box.

    See Moré and Toraldo, "On the solution of large quadratic programming problems with bound
    constraints", and section 2.1 of Arreckx et al. for negative curvature.
    """

    def solve(
        self, model: LocalModel, bounds: StepBounds, radius: float, forcing: float
    ) -> Prediction:
        """Stop at the goal, or when a face brings no gain."""
        bounds = self.narrowed(bounds, radius)
        at, face_is_right = model.origin, False
        goal = forcing * self._residual(at, bounds)
        for _ in range(_MOST_FACES):
            before = at
            if not face_is_right:
                at = self._settle(model, at, bounds, radius)
            if (residual := self._residual(at, bounds)) <= goal:
                break
            inner = self.conjugate_gradients(
                at.hessian,
                -at.derivative,
                inside(at, bounds),
                self.enclosing_ball(radius),
                tolerance=goal / residual,
                least_gain=0.0 if face_is_right else 0.1,
            )
            at, _ = self.projected_search(model, at, inner.x, bounds)
            if at is before and not face_is_right:
                break
            is_binding = not self.layout.any(unblocked(at, bounds) != inside(at, bounds))
            face_is_right = is_binding and at is not before
        return at

    def _settle(
        self, model: LocalModel, at: Prediction, bounds: StepBounds, radius: float
    ) -> Prediction:
        best_gain = 0.0
        for _ in range(_MOST_TRIALS):
            before, at = at, self._cauchy_step(model, at, bounds, 2 * radius)
            gain = before.change - at.change
            best_gain = max(best_gain, gain)
            has_moved_on = self.layout.any(inside(at, bounds) != inside(before, bounds))
            if not has_moved_on or gain <= 0.25 * best_gain:
                break
        return at
