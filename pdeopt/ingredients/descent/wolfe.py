"""A line search for the strong Wolfe conditions, within the bounds."""

from dataclasses import dataclass

import numpy as np

from pdeopt.ingredients.descent.merit import Merit
from pdeopt.linalg.layout import Array

_SUFFICIENT, _FLATTER = 1e-4, 0.9
_MOST_TRIALS = 30


@dataclass(frozen=True)
class Sample:
    """The merit function at some multiple of the direction. It may have no value there."""

    length: float
    merit: Merit | None
    change: float = np.inf
    slope: float = np.nan


def strong_wolfe(at: Merit, direction: Array) -> Sample:
    """Find a sufficient decrease at which the slope has flattened, or a bound is met. Collective.

    This is Algorithms 3.5 and 3.6 of Nocedal and Wright, "Numerical Optimization", in one loop.
    If the trials run out it gives the lowest one, whose length is 0 if none was a decrease.
    """
    start = Sample(0.0, at, 0.0, at.layout.dot(at.derivative, direction))
    longest = _longest_step(at, direction)
    low, high, length = start, None, min(1.0, longest)
    for _ in range(_MOST_TRIALS if start.slope < 0 else 0):
        trial = _sample(at, direction, length)
        if trial.change > _SUFFICIENT * length * start.slope or trial.change >= low.change:
            high = trial
        elif abs(trial.slope) <= -_FLATTER * start.slope or (length == longest and trial.slope < 0):
            return trial
        else:
            if trial.slope * (length - low.length) > 0:  # It has passed a minimum.
                high = low
            low = trial
        length = _interpolate(low, high) if high else min(4 * length, longest)
    return low


def _sample(at: Merit, direction: Array, length: float) -> Sample:
    merit = at.after(length * direction)
    if merit is None or not merit.is_differentiable:
        return Sample(length, None)
    return Sample(length, merit, at.change_to(merit), at.layout.dot(merit.derivative, direction))


def _longest_step(at: Merit, direction: Array) -> float:
    """The length at which the first bound is met, or a limit for a function that falls forever."""
    step_bounds = np.where(direction > 0, at.step_bounds[1], at.step_bounds[0])
    moving = (direction != 0) & (step_bounds != 0)
    return 1 / at.layout.max(direction[moving] / step_bounds[moving], initial=1e-3)


def _interpolate(low: Sample, high: Sample) -> float:
    """The minimiser of the cubic through two samples, kept away from both."""
    width, share = high.length - low.length, 0.25
    if high.merit:
        first, last, rise = width * low.slope, width * high.slope, high.change - low.change
        most = max(abs(first), abs(last), abs(rise)) or 1.0  # Their squares could overflow.
        first, last, rise = first / most, last / most, rise / most
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        divisor = square + np.sqrt(max(square**2 - 3 * cube * first, 0.0))
        share = float(np.clip(-first / divisor, 0.1, 0.9)) if divisor > 0 else 0.5
    return low.length + share * width
