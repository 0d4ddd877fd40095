"""How to measure a change of the state, and a residual by the change that it calls for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.abilities.state import state_space_of
from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Linearization
from pdeopt.core.point import Point
from pdeopt.ingredients.multigrid import cycle_at, has_good_cycle
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Metric

_GAIN = 0.25  # The strongest response to a step of length one. Near 1, GMRES takes twice as long.
_MOST_OUTLIERS = 3
_MOST_ROUNDS = 4
_POWER_ROUNDS = 3
_LEAST = 1e-3  # The unit of a field that does not respond, as a share of its size.


@dataclass(frozen=True)
class Inverse:
    """An operator B ≈ (∂R/∂u)⁻¹, and its transpose.

    Attributes:
        outlier: The largest factor by which a mode's gain has been cut.
    """

    forward: Apply
    backward: Apply
    outlier: float = 1.0

    def deflated(self, mode: "_Mode", metric: Metric) -> Self:
        """The same, but with the usual gain along a mode.

        The mode is taken out before the solve as well as after it. Subtracting it afterwards alone
        would leave rounding errors as large as the gain is.
        """
        dot, load, response = metric.layout.dot, mode.load, mode.response / mode.gain
        weighted = metric @ response
        test = self.backward(weighted)
        test /= dot(test, load)

        def forward(residual: Array) -> Array:
            share = dot(test, residual)
            rest = self.forward(residual - share * load)
            return rest + (_GAIN * share - dot(weighted, rest)) * response

        def backward(dual: Array) -> Array:
            share = dot(response, dual)
            rest = self.backward(dual - share * weighted)
            return rest + (_GAIN * share - dot(load, rest)) * test

        return type(self)(forward, backward, max(self.outlier, mode.gain / _GAIN))


@dataclass(frozen=True)
class _Mode:
    """A change of the control of length one, with its load and the state's response."""

    direction: Array
    load: Array
    response: Array
    gain: float


class StateMetric:
    """Gives each field of the state the unit in which it responds to the control. Collective.

    The singular values of (∂R/∂u)⁻¹ ∂R/∂x are then below one, whatever the user's units. They
    decide how well the Schur preconditioner works. Where a few of them outgrow the rest, as near a
    singular Jacobian, those are cut down instead: larger units would free the whole state from the
    trust region.
    """

    def __init__(self, start: Point) -> None:
        self._controls = start.model.bounds.metric
        self._space = state_space_of(start.model, len(start.u))
        self._layout = self._space.layout
        self._all = np.ones(self._layout.owned, dtype=bool)
        self._shares = self._space.shares(self._all)
        self._fields = round(self._layout.sum(self._shares))
        self._units = self._layout.zeros()
        self._direction: Array = np.ones(self._controls.layout.owned)
        self._uses_cycle: bool | None = None

    def at(self, point: Point) -> tuple[Metric, Inverse]:
        """The state's inner product, and the inverse for residuals."""
        partials = point.sensitivity.partials
        if not self._layout.size:
            return self._metric(), Inverse(np.copy, np.copy)
        if self._uses_cycle is None:
            self._uses_cycle = has_good_cycle(point)
        solves = cycle_at(point.sensitivity) if self._uses_cycle else None
        inverse = Inverse(*(solves or (partials.solve, partials.solve_transposed)))
        if not self._layout.any(self._units > 0):
            self._measure_afresh(point, inverse)

        for _ in range(_MOST_ROUNDS):
            metric, tamed = self._metric(), inverse
            mode = strongest = self._strongest(partials, inverse, metric, self._direction)
            self._direction = strongest.direction
            for _ in range(_MOST_OUTLIERS):
                if mode.gain > 2 * _GAIN:
                    tamed = tamed.deflated(mode, metric)
                    mode = self._strongest(partials, tamed, metric, 0.0)
            if mode.gain <= 2 * _GAIN:
                break
            bulk = strongest.response * min(1.0, 10 * mode.gain / strongest.gain)
            needed = np.maximum(self._unit(bulk), self._unit(mode.response))
            self._units = np.maximum(self._units, needed)
        if 0 < strongest.gain < _GAIN / 2:
            self._units = np.maximum(self._units / 2, _LEAST * self._sizes(point.u))
        return metric, tamed

    def _measure_afresh(self, point: Point, inverse: Inverse) -> None:
        """Start from the state's own size if that is less, in case the response is an outlier."""
        partials, sizes = point.sensitivity.partials, self._sizes(point.u)
        response = inverse.forward(partials.residual_x @ self._direction)
        self._units = np.maximum(self._unit(response), _LEAST * sizes)
        units = self._unit(self._strongest(partials, inverse, self._metric(), 0.0).response)
        capped = np.where(sizes > 0, self._unit(point.u).clip(units / 20, units), units)
        self._units = np.maximum(capped, _LEAST * sizes)

    def _metric(self) -> Metric:
        """A field that is zero and does not respond has no unit yet, and any will do."""
        units = np.where(self._units > 0, self._units, self._layout.max(self._units) or 1.0)
        return Metric(self._layout, self._shares / units**2)

    def _sizes(self, state: Array) -> Array:
        return self._space.sizes(state, self._all)

    def _unit(self, response: Array) -> Array:
        """The units that give a response the usual gain, in equal parts from each field."""
        return np.sqrt(self._fields) * self._sizes(response) / _GAIN

    def _strongest(
        self, partials: Linearization, inverse: Inverse, metric: Metric, near: Array | float
    ) -> _Mode:
        """A few rounds of the power method. The next point goes on from them."""
        controls, loads = self._controls, partials.residual_x
        uniform = np.ones(controls.layout.owned)
        response = inverse.forward(loads @ (near + 0.1 * uniform / controls.norm(uniform)))
        for _ in range(_POWER_ROUNDS):
            direction = controls.riesz(loads.T @ inverse.backward(metric @ response))
            direction /= controls.norm(direction) or 1.0
            response = inverse.forward(load := loads @ direction)
        if not self._layout.finite(response):
            raise StateSolveError("a derivative is NaN or infinite")
        return _Mode(direction, load, response, metric.norm(response))
