"""What a descent remembers of its values: how far they may rise, and whether they still fall."""

from pdeopt.core.method import Stalled
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.linalg.layout import EPSILON

_PATIENCE = 30


class Acceptance:
    """Credits a step with the decrease since a reference iterate, so the value may rise a while.

    See Toint, "Non-monotone trust-region algorithms for nonlinear optimization subject to convex
    constraints". Values are kept relative to the present one, which rounding cannot blur.

    Args:
        memory: How many steps without a new least value renew the reference. 0 is monotone.
    """

    lasting = "_steps_since_least _above_least _reference _candidate"

    def __init__(self, memory: int) -> None:
        self._memory, self._steps_since_least = memory, 0
        self._above_least = 0.0
        # The actual and the predicted decrease since the reference, and since its successor.
        self._reference = self._candidate = (0.0, 0.0)

    def ratio(self, actual: float, predicted: float) -> float:
        """The share of a predicted decrease that counts as achieved."""
        gained, promised = self._reference
        return max(actual / predicted, (gained + actual) / (promised + predicted))

    def accept(self, actual: float, predicted: float) -> None:
        """Move on by a step with these decreases."""
        if self._memory == 0:
            return
        self._reference, self._candidate = (
            (gained + actual, promised + predicted)
            for gained, promised in (self._reference, self._candidate)
        )
        self._above_least -= actual
        self._steps_since_least += 1
        if self._above_least < 0:
            self._above_least, self._steps_since_least, self._candidate = 0.0, 0, (0.0, 0.0)
        elif self._candidate[0] < 0:  # The highest value since the least one.
            self._candidate = (0.0, 0.0)
        if self._steps_since_least == self._memory:
            self._reference = self._candidate


class Progress:
    """Notices when steps have ceased to lower either the value or the gradient."""

    lasting = "_value _stationarity _idle"

    def __init__(self) -> None:
        self._value = self._stationarity = float("inf")
        self._idle = 0

    def require(self, at: Merit) -> None:
        """Note an iterate, and raise Stalled if it ends a long run of idle ones."""
        self._idle += 1
        if at.value + 100 * EPSILON * abs(at.value) < self._value:
            self._value, self._idle = at.value, 0
        if at.stationarity < 0.9 * self._stationarity:
            self._stationarity, self._idle = at.stationarity, 0
        if self._idle > _PATIENCE:
            raise Stalled(f"{_PATIENCE} steps have lowered neither the value nor the gradient")
