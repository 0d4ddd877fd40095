"""What a descent remembers of its values: how far they may rise, and whether they still fall."""

import math
from dataclasses import dataclass

from pdeopt.core.method import Stalled
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.linalg.layout import EPSILON

_MOST_IDLE_STEPS = 30


@dataclass
class NonmonotoneTest:
    """Credits a step with the decrease since a reference iterate, so the value may rise a while.

    See Toint, "Non-monotone trust-region algorithms for nonlinear optimization subject to convex
    constraints". Values are kept relative to the present one, which rounding cannot blur.

    Attributes:
        steps_since_least: How many steps have passed without a new least value.
        above_least: How far the present value is above the least.
        reference: The actual and the predicted decrease since the reference iterate.
        candidate: The same since the iterate that may succeed it.
    """

    steps_since_least: int = 0
    above_least: float = 0.0
    reference: tuple[float, float] = (0.0, 0.0)
    candidate: tuple[float, float] = (0.0, 0.0)

    def ratio(self, actual: float, predicted: float) -> float:
        """The share of a predicted decrease that counts as achieved."""
        gained, promised = self.reference
        return max(actual / predicted, (gained + actual) / (promised + predicted))

    def accept(self, actual: float, predicted: float, memory: int) -> None:
        """Move on by a step with these decreases.

        The reference is renewed after `memory` steps without a new least value. 0 is monotone.
        """
        if memory == 0:
            return
        self.reference, self.candidate = (
            (gained + actual, promised + predicted)
            for gained, promised in (self.reference, self.candidate)
        )
        self.above_least -= actual
        self.steps_since_least += 1
        if self.above_least < 0:
            self.above_least, self.steps_since_least, self.candidate = 0.0, 0, (0.0, 0.0)
        elif self.candidate[0] < 0:  # The highest value since the least one.
            self.candidate = (0.0, 0.0)
        if self.steps_since_least == memory:
            self.reference = self.candidate


@dataclass
class StagnationTest:
    """Notices when steps have ceased to lower either the value or the gradient."""

    least_value: float = math.inf
    least_stationarity: float = math.inf
    idle_steps: int = 0

    def check(self, at: Merit) -> None:
        """Take in an iterate, and raise Stalled if it ends a long run of idle ones."""
        self.idle_steps += 1
        if at.value + 100 * EPSILON * abs(at.value) < self.least_value:
            self.least_value, self.idle_steps = at.value, 0
        if at.stationarity < 0.9 * self.least_stationarity:
            self.least_stationarity, self.idle_steps = at.stationarity, 0
        if self.idle_steps > _MOST_IDLE_STEPS:
            raise Stalled(
                f"{_MOST_IDLE_STEPS} steps have lowered neither the value nor the gradient"
            )
