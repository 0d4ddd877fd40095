"""The check of a piece's numerical arguments."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem

from pdeopt.core.errors import ProblemError


def require(given: Any, name: str, holds: Callable[[float], bool], expected: str) -> None:
    """Refuse a number or a Constant that is out of range. Any other expression passes."""
    value = given.value.item() if isinstance(given, fem.Constant) and not given.ufl_shape else given
    is_sound = math.isfinite(value) and holds(float(value)) if isinstance(value, Real) else None
    if not (is_sound or isinstance(value, ufl.core.expr.Expr)):
        raise ProblemError(f"`{name}` must be {expected}, not {value!r}.")


def require_size(size: float | None) -> None:
    """Refuse a mesh's size that is neither a length nor None."""
    is_length = isinstance(size, Real) and not isinstance(size, bool) and 0 < size < math.inf
    if size is not None and not is_length:
        raise ProblemError(f"`size` must be a positive length or None, not {size!r}.")
