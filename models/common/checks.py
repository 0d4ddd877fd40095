"""Checks of the models' parameters."""

import math
from numbers import Integral, Real

import pdeopt as po


def require_counts(least: int, **values: int) -> None:
    """Raise a ProblemError unless each value is a whole number of at least `least`."""
    for name, value in values.items():
        if not (isinstance(value, Integral) and value >= least):
            raise po.ProblemError(f"{name} must be a whole number >= {least}, not {value!r}.")


def require_positive(**values: float) -> None:
    """Raise a ProblemError unless each value is a positive number."""
    for name, value in values.items():
        if not (isinstance(value, Real) and 0 < value < math.inf):
            raise po.ProblemError(f"{name} must be a positive number, not {value!r}.")
