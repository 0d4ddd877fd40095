"""What a method is: a set of checked options, and a stream of iterates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar, Self, cast

from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.linalg.layout import Array


class Stalled(Exception):
    """A method cannot go on. The text says why."""


class OutOfIterations(Stalled):
    """A method has reached a limit of its own on iterations or time. The text says which."""


@dataclass(frozen=True)
class Iterate:
    """An accepted point of a scaled model.

    Attributes:
        point: The control and the state.
        multipliers: Those of the constraints, positive at upper limits.
        may_be_final: False while the method suspects a saddle point.
        estimate: The method's own residuals, if the point does not solve the state equation.
        details: What else the iteration table should show.
        determines_state: False where the state Jacobian is nearly singular. A solve would only
            spoil the state then, so `estimate` must hold the residuals of the full model.
    """

    point: Point
    multipliers: Array
    may_be_final: bool = True
    estimate: Residuals | None = None
    details: Mapping[str, float] = field(default_factory=dict)
    determines_state: bool = True


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method, with its options as fields. The driver decides when to stop it."""

    name: ClassVar[str]
    max_iterations: ClassVar[int] = 1000  # What `minimize` allows unless it is told otherwise.
    needs_state: ClassVar[bool] = True  # Whether its start must solve the state equation.

    def __new__(cls, **options: Any) -> Self:
        """Refuse an unknown option by naming the known ones."""
        known = [option.name for option in fields(cls)]
        for name in options.keys() - known:
            raise ProblemError(
                f"{cls.__name__} has no option '{name}'. Its options are: {', '.join(known)}."
            )
        return super().__new__(cls)

    def refusal(self, model: Model) -> str | None:
        """Why the method cannot take a problem, as in "it takes bounds alone"; None if it can."""
        return None

    @abstractmethod
    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """The start, and then every accepted point. Collective.

        If the memory is resumed, the start is the iterate at which its snapshot was taken.

        Raises:
            Stalled: If there is no next one.
        """

    def _require(self, condition: bool, option: str, expected: str) -> None:
        if not condition:
            raise ProblemError(
                f"{type(self).__name__}'s option `{option}` must be {expected}, "
                f"not {getattr(self, option)!r}."
            )

    def _require_positive(self, option: str, kind: type = Real) -> None:
        value = getattr(self, option)
        expected = "a positive number" if kind is Real else "a positive integer"
        self._require(
            isinstance(value, kind) and 0 < cast(float, value) < math.inf, option, expected
        )

    def _require_flag(self, option: str) -> None:
        self._require(isinstance(getattr(self, option), bool), option, "True or False")

    def _require_one_of(self, option: str, *choices: str) -> None:
        self._require(getattr(self, option) in choices, option, " or ".join(map(repr, choices)))
