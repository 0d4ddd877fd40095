"""Checks on a method's options, which name the option and the value that was given."""

import math
from numbers import Real
from typing import cast

from pdeopt.core.errors import ProblemError


def require(method: object, option: str, condition: bool, expected: str) -> None:
    """Raise ProblemError, saying what was expected, unless the condition holds."""
    if not condition:
        raise ProblemError(
            f"{type(method).__name__}'s option `{option}` must be {expected}, "
            f"not {getattr(method, option)!r}."
        )


def require_positive(method: object, option: str, kind: type = Real) -> None:
    """The option must be a finite number of this kind, above zero."""
    value = getattr(method, option)
    is_positive = isinstance(value, kind) and 0 < cast(float, value) < math.inf
    require(method, option, is_positive, f"a positive {'number' if kind is Real else 'integer'}")


def require_flag(method: object, option: str) -> None:
    """The option must be True or False."""
    require(method, option, isinstance(getattr(method, option), bool), "True or False")


def require_one_of(method: object, option: str, *choices: str) -> None:
    """The option must be one of these."""
    require(method, option, getattr(method, option) in choices, " or ".join(map(repr, choices)))
