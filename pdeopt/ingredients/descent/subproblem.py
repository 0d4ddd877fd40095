"""Two ways to minimise a local model within the bounds and a trust region.

Both alternate projected searches, which change many active bounds at once, with conjugate
gradients on a face. Projection is cheap only in the lumped inner product, so the searches use that
one. Conjugate gradients use the true one.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pdeopt.core.model import Model
from pdeopt.ingredients.descent.merit import LocalModel, Prediction, Room
from pdeopt.ingredients.descent.preconditioner import FacePreconditioner
from pdeopt.linalg.cg import Ball, CGSolution, steihaug
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Apply, Array, Mask
from pdeopt.linalg.metric import Metric

_SUFFICIENT = 0.01
_MOST_TRIALS = 30
_MOST_FACES = 20
_MOST_ITERATIONS = 500


def unblocked(at: Prediction, room: Room) -> Mask:
    """The entries that the derivative does not press against a limit."""
    least, greatest = room
    pressed = np.where(at.derivative > 0, at.step <= least, at.step >= greatest)
    return (least < greatest) & ~(pressed & (at.derivative != 0))


def inside(at: Prediction, room: Room) -> Mask:
    """The entries that are on no limit."""
    return (room[0] < at.step) & (at.step < room[1])


class SubproblemSolver(ABC):
    """What the solvers share. One object serves a whole run. Collective."""

    lasting = "_descent_length preconditioner"

    def __init__(self, model: Model) -> None:
        self._bounds, self._counts = model.bounds, model.counts
        self._metric, self._layout = model.bounds.metric, model.bounds.layout
        self._descent_length = 1.0  # That of the last search along the gradient.
        self.preconditioner = FacePreconditioner(model.bounds)

    @abstractmethod
    def length(self, step: Array) -> float:
        """The norm that the radius bounds."""

    @abstractmethod
    def solve(self, model: LocalModel, room: Room, radius: float, forcing: float) -> Prediction:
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
        if normal is not None and self._layout.any(face * normal != 0):
            across, whole = riesz(normal), hessian
            across /= self._layout.dot(normal, across)

            def tangential(dual: Array) -> Array:
                return dual - self._layout.dot(across, dual) * normal

            # Twice, since the part along the normal may be nearly all of it.
            rhs, hessian = tangential(tangential(rhs)), lambda step: tangential(whole(step))
        solution = steihaug(
            hessian,
            rhs,
            preconditioner=riesz,
            ball=ball,
            tolerance=tolerance,
            max_iterations=min(max_iterations, 5 * self._layout.size),
            least_gain=least_gain,
        )
        self._counts.krylov_iterations += solution.iterations
        return solution

    @cached_property
    def _lumped(self) -> Metric:
        return Metric(self._layout, self._metric.weights)

    def _residual(self, at: Prediction, room: Room) -> float:
        derivative = at.derivative * unblocked(at, room)
        return float(np.sqrt(self._layout.dot(derivative, derivative / self._metric.weights)))

    def _search(
        self, model: LocalModel, at: Prediction, direction: Array, room: Room
    ) -> tuple[Prediction, float]:
        """Backtrack along a projected ray to a sufficient decrease. Also gives the share taken."""
        share = 1.0
        for _ in range(_MOST_TRIALS):
            step = model.project(at.step + share * direction, room)
            slope = self._layout.dot(at.derivative, step - at.step)
            if slope >= 0:  # The projection has bent the ray uphill.
                share /= 2
                continue
            trial = model.predict(step)
            change = trial.change - at.change
            if change <= _SUFFICIENT * slope:
                return trial, share
            share *= float(np.clip(slope / (2 * (slope - change)), 0.1, 0.5))
        return at, 0.0

    def _descend(self, model: LocalModel, at: Prediction, room: Room, radius: float) -> Prediction:
        """A Cauchy step: search along the projected gradient, from a little beyond last time."""
        direction = -at.derivative * unblocked(at, room) / self._metric.weights
        if (size := self.length(direction)) == 0:
            return at
        length = min(2 * self._descent_length, radius / size)
        found, share = self._search(model, at, length * direction, room)
        self._descent_length = share * length or self._descent_length
        return found


class LinMore(SubproblemSolver):
    """A Cauchy step, and then Steihaug's method on one face after another, within a ball.

    See Lin and Moré, "Newton's method for large bound-constrained optimization problems".
    """

    def length(self, step: Array) -> float:
        """The norm of the control's inner product."""
        return self._metric.norm(step)

    def solve(self, model: LocalModel, room: Room, radius: float, forcing: float) -> Prediction:
        """Stop at the goal or on the boundary of the ball."""
        at = model.origin
        goal = forcing * self._residual(at, room)
        if self._layout.any(self._bounds.is_limited & self._bounds.is_free):
            at = self._descend(model, at, room, radius)
        for _ in range(_MOST_FACES):
            if (residual := self._residual(at, room)) <= goal:
                break
            inner = self.conjugate_gradients(
                at.hessian,
                -at.derivative,
                unblocked(at, room),
                Ball(self._metric, radius, at.step),
                tolerance=goal / residual,
            )
            at, share = self._search(model, at, inner.x, room)
            if share == 0 or (share == 1 and inner.stop is not Stop.CONVERGED):
                break
        self.preconditioner.learn(at.step, lambda: at.derivative - model.origin.derivative)
        return at


class WithinBox(SubproblemSolver):
    """A solver whose trust region is a box, which it takes as further bounds."""

    def length(self, step: Array) -> float:
        """The maximum norm."""
        return self._layout.max(np.abs(step))

    @staticmethod
    def _narrowed(room: Room, radius: float) -> Room:
        return np.maximum(room[0], -radius), np.minimum(room[1], radius)

    def _beyond(self, radius: float) -> Ball:
        """Negative curvature is followed beyond every corner of the box, and projected back."""
        return Ball(self._lumped, 2 * radius * np.sqrt(self._layout.sum(self._metric.weights)))


class MoreToraldo(WithinBox):
    """Gradient projection until the face settles, then conjugate gradients on it, within a box.

    See Moré and Toraldo, "On the solution of large quadratic programming problems with bound
    constraints", and section 2.1 of Arreckx et al. for negative curvature.
    """

    def solve(self, model: LocalModel, room: Room, radius: float, forcing: float) -> Prediction:
        """Stop at the goal, or when a face brings no gain."""
        room = self._narrowed(room, radius)
        at, face_is_right = model.origin, False
        goal = forcing * self._residual(at, room)
        for _ in range(_MOST_FACES):
            before = at
            if not face_is_right:
                at = self._settle(model, at, room, radius)
            if (residual := self._residual(at, room)) <= goal:
                break
            inner = self.conjugate_gradients(
                at.hessian,
                -at.derivative,
                inside(at, room),
                self._beyond(radius),
                tolerance=goal / residual,
                least_gain=0.0 if face_is_right else 0.1,
            )
            at, _ = self._search(model, at, inner.x, room)
            if at is before and not face_is_right:
                break
            is_binding = not self._layout.any(unblocked(at, room) != inside(at, room))
            face_is_right = is_binding and at is not before
        return at

    def _settle(self, model: LocalModel, at: Prediction, room: Room, radius: float) -> Prediction:
        best_gain = 0.0
        for _ in range(_MOST_TRIALS):
            before, at = at, self._descend(model, at, room, 2 * radius)
            gain = before.change - at.change
            best_gain = max(best_gain, gain)
            has_moved_on = self._layout.any(inside(at, room) != inside(before, room))
            if not has_moved_on or gain <= 0.25 * best_gain:
                break
        return at
