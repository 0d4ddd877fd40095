"""The function that a descent lowers, and its local models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pdeopt.core.abilities.state import ApproximateState
from pdeopt.core.errors import StateSolveError
from pdeopt.core.optimality import Residuals, kkt_residuals
from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.rounding import SOLVE_NOISE
from pdeopt.core.scaled import units_at
from pdeopt.linalg.layout import EPSILON, Apply, Array, Layout
from pdeopt.linalg.linear_constraint import LinearConstraint

type StepBounds = tuple[Array, Array]

_SHORT = 1e-2  # The longest step over which to trust the trapezoidal rule.


@dataclass(frozen=True)
class Prediction:
    """What a local model says about one step.

    Attributes:
        step: The change of control.
        change: The change of the function's value.
        differentiate: Gives the derivative there. It may cost a solve, so it waits to be asked.
        hessian: The product with the model's Hessian there.
    """

    step: Array
    change: float
    differentiate: Callable[[], Array]
    hessian: Apply

    @cached_property
    def derivative(self) -> Array:
        """The derivative after the step."""
        return self.differentiate()


class LocalModel(ABC):
    """A smooth and piecewise quadratic model of a function's change. Collective."""

    @property
    @abstractmethod
    def origin(self) -> Prediction:
        """The prediction for no step, which costs nothing."""

    @abstractmethod
    def predict(self, step: Array) -> Prediction:
        """The prediction for a step."""

    def advance(
        self, at: Prediction, direction: Array, image: Array, bounds: StepBounds
    ) -> Prediction:
        """The prediction beyond another, given the Hessian's product with the way there."""
        return self.predict(_snapped(at.step + direction, bounds))

    def project(self, step: Array, bounds: StepBounds) -> Array:
        """The nearest step that may be taken."""
        return np.clip(step, *bounds)

    def active_normal(self, step: Array) -> Array | None:
        """The normal of the plane that a step has run into, if it has."""
        return None


@dataclass(frozen=True)
class Quadratic(LocalModel):
    """The model offset + gᵀs + ½ sᵀH s, for the steps that meet a linear constraint, if any."""

    layout: Layout
    derivative: Array
    hessian: Apply
    constraint: LinearConstraint | None = None
    offset: float = 0.0

    @property
    def origin(self) -> Prediction:
        """The prediction for no step."""
        return Prediction(self.layout.zeros(), self.offset, lambda: self.derivative, self.hessian)

    def predict(self, step: Array) -> Prediction:
        """The prediction for a step, at one product with H."""
        image = self.hessian(step)
        change = self.offset + self.layout.dot(self.derivative + image / 2, step)
        return Prediction(step, change, lambda: self.derivative + image, self.hessian)

    def advance(
        self, at: Prediction, direction: Array, image: Array, bounds: StepBounds
    ) -> Prediction:
        """The same without another product."""
        change = at.change + self.layout.dot(at.derivative + image / 2, direction)
        step, derivative = _snapped(at.step + direction, bounds), at.derivative + image
        return Prediction(step, change, lambda: derivative, self.hessian)

    def project(self, step: Array, bounds: StepBounds) -> Array:
        """The nearest step within the bounds and the constraint."""
        return self.constraint.project(step, *bounds) if self.constraint else np.clip(step, *bounds)

    def active_normal(self, step: Array) -> Array | None:
        """That of the constraint, if the step is on its boundary."""
        return self.constraint.normal if self.constraint and self.constraint.touches(step) else None


def _snapped(step: Array, bounds: StepBounds) -> Array:
    """A step that has missed a limit by rounding, on that limit."""
    slack = 8 * EPSILON * (bounds[1] - bounds[0])
    return np.select([step <= bounds[0] + slack, step >= bounds[1] - slack], list(bounds), step)


@dataclass(frozen=True)
class Merit:
    """The function to lower, at one point: the objective, unless a subclass adds to it."""

    point: Point

    @property
    def value(self) -> float:
        """The function's value."""
        return self.point.objective + (self.lagrangian.defect if self._is_approximate else 0.0)

    @property
    def lagrangian(self) -> Lagrangian:
        """The Lagrangian that has the same derivative."""
        return self.point.plain

    @cached_property
    def derivative(self) -> Array:
        """The function's derivative."""
        return self.lagrangian.derivative

    def newton_model(self) -> LocalModel:
        """The model with exact second derivatives."""
        return self.quadratic(self.lagrangian.hessian)

    def quadratic(self, hessian: Apply) -> LocalModel:
        """The model with any Hessian."""
        return Quadratic(self.layout, self.derivative, hessian)

    @cached_property
    def normal_step(self) -> Array:
        """What every step must hold for the sake of feasibility."""
        return self.layout.zeros()

    def restore_feasibility(self) -> Self | None:
        """The point after a step for feasibility alone, if one is called for."""
        return None

    @property
    def layout(self) -> Layout:
        """That of the control."""
        return self.point.model.bounds.layout

    @property
    def noise(self) -> float:
        """A change of the value below this may be rounding error."""
        return SOLVE_NOISE * max(abs(self.value), 1.0)

    @cached_property
    def step_bounds(self) -> StepBounds:
        """The least and the greatest step that the bounds allow."""
        bounds = self.point.model.bounds
        return bounds.lower - self.point.x, bounds.upper - self.point.x

    @cached_property
    def stationarity(self) -> float:
        """The length of the projected gradient."""
        weights = self.point.model.bounds.metric.weights
        step = np.clip(-self.lagrangian.derivative / weights, *self.step_bounds)
        return float(np.sqrt(self.layout.dot(weights * step, step)))

    @cached_property
    def residuals(self) -> Residuals:
        """The KKT residuals, in the units of the start."""
        return kkt_residuals(self.point, self.lagrangian.multipliers, units_at(self.point))

    def after(self, step: Array) -> Self | None:
        """The function after a step, cut off at the bounds. None if there is no state there."""
        bounds, (least, greatest) = self.point.model.bounds, self.step_bounds
        # x + (bound − x) can miss the bound by rounding, on either side.
        reached = [step <= least, step >= greatest]
        x = np.select(reached, [bounds.lower, bounds.upper], bounds.project(self.point.x + step))
        try:
            trial = replace(self, point=self.point.moved_to(x))
        except StateSolveError:
            return None
        # A reduced model's value needs the adjoint.
        return trial if not self._is_approximate or trial.is_differentiable else None

    @property
    def is_differentiable(self) -> bool:
        """Whether the derivative exists. A point without one cannot be accepted."""
        try:
            return self.lagrangian.derivative is not None
        except StateSolveError:
            return False

    def change_to(self, other: Self) -> float:
        """The change of value. Where rounding may hide it, the trapezoidal rule gives it."""
        change, step = other.value - self.value, other.point.x - self.point.x
        is_short = self.point.model.bounds.metric.norm(step) <= _SHORT
        is_hidden = abs(change) <= (self.noise if is_short else 100 * EPSILON * abs(self.value))
        if not (is_hidden and other.is_differentiable):
            return change
        estimate = self.layout.dot(self.derivative + other.derivative, step) / 2
        return estimate if abs(estimate) <= self.noise else change

    @cached_property
    def _is_approximate(self) -> bool:
        return ApproximateState.of(self.point.model) is not None
