"""The Taylor test: are the derivatives those of the values?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdeopt.core.box import Box
from pdeopt.core.checks.partials import wrong_partials
from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Model
from pdeopt.core.own.model import OwnModel
from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.statement import Statement, model_of
from pdeopt.core.units import Units
from pdeopt.linalg.layout import EPSILON, Array

type Rates = tuple[float, float, float]

_EXPECTED = (1.0, 2.0, 3.0)
_SLACK = 0.15
_STEPS = 0.1 * 2.0 ** -np.arange(12)
_ABOVE_NOISE = 30.0


@dataclass(frozen=True)
class TaylorTest:
    """The orders at which Taylor remainders vanish, with no, first and second derivatives.

    A remainder that is only rounding error, as the second of a linear function is, counts as having
    the expected order.

    Attributes:
        parts: The three orders for the objective and for each constraint.
        faults: For a Model of the user's own, each operation that disagrees with the others.
        kinks: The constraints that have a kink at the start, as a norm has at zero. Their orders
            are those at a point nearby.
    """

    parts: Mapping[str, Rates]
    faults: Sequence[str] = ()
    kinks: Sequence[str] = ()

    @property
    def rates(self) -> Rates:
        """The worst of each order. They should be 1, 2 and 3."""
        none, first, second = np.min(list(self.parts.values()), axis=0).tolist()
        return none, first, second

    @property
    def passed(self) -> bool:
        """Whether the first and second derivatives are right."""
        return not self.faults and not any(map(_fault, self.parts.values()))

    def __str__(self) -> str:
        width = max(map(len, self.parts))
        lines = [
            "  ".join([name.ljust(width), *map("{:4.2f}".format, rates), _fault(rates)]).rstrip()
            for name, rates in self.parts.items()
        ]
        lines += [
            f"At the start {name} has a kink, so it was tested nearby." for name in self.kinks
        ]
        verdict = "passed" if self.passed else "failed"
        return "\n".join(
            [f"Taylor test {verdict}. The orders should be 1, 2 and 3:", *lines, *self.faults]
        )


def taylor_test(problem: Statement[Any] | Model) -> TaylorTest:
    """Check the derivatives at the start, along a random direction within the bounds. Collective.

    The control and the state keep their values.

    Raises:
        StateSolveError: If the state cannot be solved at the start or close to it.
    """
    model = model_of(problem)
    try:
        start = Point.solve(model, model.bounds.project(model.start))
        units = Units.at_start(start)
        scaled = ScaledModel(start, units)
        if isinstance(model, OwnModel):
            faults = wrong_partials(start, units.control)
            return TaylorTest(_all_rates(scaled.scale_point(start)), faults)
        return _past_kinks(scaled.scale_point(start))
    finally:
        model.keep(model.start, None)


def _past_kinks(start: Point) -> TaylorTest:
    """A limit on a norm is sound at a start where the norm vanishes, though it is not smooth."""
    parts = _all_rates(start)
    suspects = [name for name, rates in parts.items() if name != "objective" and _fault(rates)]
    if not suspects:
        return TaylorTest(parts)
    _, (moved, *_) = _walk(start, _direction(start.x, start.model.bounds, seed=2))
    nearby = _all_rates(moved)
    kinks = {name: nearby[name] for name in suspects if not _fault(nearby[name])}
    return TaylorTest(parts | kinks, kinks=list(kinks))


def _all_rates(start: Point) -> dict[str, Rates]:
    bounds, limits = start.model.bounds, start.model.limits
    direction = _direction(start.x, bounds)
    steps, points = _walk(start, direction)
    # Each of these states is sought from another guess, so they also show the solver's error.
    points += [points[-k].moved_to(start.x + k * 1e-10 * direction) for k in range(1, 7)]
    mixture = limits.shares(limits.is_limited) * (1 + np.tanh(limits.layout.noise(1)) / 2)

    parts = {"objective": _rates(start, start.plain, direction, steps, points)}
    for number, field in enumerate(limits.each_field()):
        lagrangian = start.lagrangian(mixture * field, weight=0.0)
        name = "constraints" if limits.fields is None else f"constraint {number}"
        parts[name] = _rates(start, lagrangian, direction, steps, points)
    return parts


def _direction(x: Array, bounds: Box, seed: int = 0) -> Array:
    """Of order one, and with a mean: noise alone hardly moves the state of an elliptic equation."""
    return bounds.inward(x, np.ones_like(x)) * (1 + np.tanh(bounds.layout.noise(seed))) / 2


def _walk(start: Point, direction: Array) -> tuple[Array, list[Point]]:
    """Ever shorter steps, without those too long for the state solver."""
    points: list[Point] = []
    for step in _STEPS:
        try:
            points.append(start.moved_to(start.x + step * direction))
        except StateSolveError:
            if step < _STEPS[4]:
                raise
            points.clear()
    return _STEPS[-len(points) :], points


def _noise(values: Array) -> float:
    """The error in values at equal, tiny steps: all that separates them from a straight line."""
    return float(np.abs(np.diff(values, n=2)).max() + EPSILON * (1 + abs(values[0])))


def _rates(
    start: Point, function: Lagrangian, direction: Array, steps: Array, points: list[Point]
) -> Rates:
    controls, constraints = start.model.bounds.layout, start.model.limits.layout
    value, *values = (
        function.weight * point.objective + constraints.dot(function.multipliers, point.constraints)
        for point in (start, *points)
    )
    changes = np.array(values[: len(steps)]) - value
    noise = _noise(np.array([value, *values[len(steps) :]]))
    slope = controls.dot(function.derivative, direction)
    curvature = controls.dot(function.hessian(direction), direction)

    # Derivatives that come from differences are only so exact.
    inexactness = 1e-7 * abs(slope) * steps + 1e-5 * abs(curvature) * steps**2

    def order(remainders: Array, expected: float) -> float:
        """From the shortest two steps whose remainders stand clear of the noise."""
        clear = np.flatnonzero(np.abs(remainders) > _ABOVE_NOISE * noise + inexactness)
        if len(clear) < 2:
            return expected
        pair = clear[-2:]
        return float(np.diff(np.log(np.abs(remainders[pair])))[0] / np.diff(np.log(steps[pair]))[0])

    linear = changes - slope * steps
    return order(changes, 1.0), order(linear, 2.0), order(linear - curvature * steps**2 / 2, 3.0)


def _fault(rates: Rates) -> str:
    if not rates[1] >= _EXPECTED[1] - _SLACK:
        return "the first derivative is wrong, or the function is not smooth here"
    if not rates[2] >= _EXPECTED[2] - _SLACK:
        return "the second derivative is wrong, or the first is not smooth here"
    return ""
