"""The function that a descent lowers, and its local models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.optimality import Residuals, kkt_residuals
from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.linalg.layout import EPSILON, Apply, Array, Layout

_NOISE = 1e-8  # The share of a value that rounding in an ill-conditioned state solve may change.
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


@dataclass(frozen=True)
class Quadratic(LocalModel):
    """The model gᵀs + ½ sᵀH s."""

    layout: Layout
    derivative: Array
    hessian: Apply

    @property
    def origin(self) -> Prediction:
        """The prediction for no step."""
        return Prediction(self.layout.zeros(), 0.0, lambda: self.derivative, self.hessian)

    def predict(self, step: Array) -> Prediction:
        """The prediction for a step, at one product with H."""
        image = self.hessian(step)
        change = self.layout.dot(self.derivative + image / 2, step)
        return Prediction(step, change, lambda: self.derivative + image, self.hessian)


@dataclass(frozen=True)
class Merit:
    """The function to lower, at one point: the objective, unless a subclass adds to it."""

    point: Point

    @property
    def value(self) -> float:
        """The function's value."""
        return self.point.objective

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
        return Quadratic(self.layout, self.derivative, self.lagrangian.hessian)

    @property
    def layout(self) -> Layout:
        """That of the control."""
        return self.point.model.bounds.layout

    @property
    def noise(self) -> float:
        """A change of the value below this may be rounding error."""
        return _NOISE * max(abs(self.value), 1.0)

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step that the bounds allow."""
        bounds = self.point.model.bounds
        return bounds.lower - self.point.x, bounds.upper - self.point.x

    @cached_property
    def stationarity(self) -> float:
        """The length of the projected gradient."""
        weights = self.point.model.bounds.metric.weights
        step = np.clip(-self.derivative / weights, *self.room)
        return float(np.sqrt(self.layout.dot(weights * step, step)))

    @cached_property
    def residuals(self) -> Residuals:
        """The KKT residuals, in the units of the start."""
        units = cast(ScaledModel, self.point.model).units
        return kkt_residuals(self.point, self.lagrangian.multipliers, units)

    def after(self, step: Array) -> Self | None:
        """The function after a step, cut off at the bounds. None if there is no state there."""
        bounds, (least, greatest) = self.point.model.bounds, self.room
        # x + (bound − x) can miss the bound by rounding, on either side.
        reached = [step <= least, step >= greatest]
        x = np.select(reached, [bounds.lower, bounds.upper], bounds.project(self.point.x + step))
        try:
            return replace(self, point=self.point.moved_to(x))
        except StateSolveError:
            return None

    @property
    def is_differentiable(self) -> bool:
        """Whether the derivative exists. A point without one cannot be accepted."""
        try:
            return self.derivative is not None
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
