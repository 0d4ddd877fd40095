"""What a method is: its options, a record of its state, and a stream of iterates."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Protocol, Self

from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array

DEFAULT_TOL = 1e-6


class Stalled(Exception):
    """A method cannot go on. The text says why."""


class ShortOfGoal(Stalled):
    """A method has stalled before a goal of its own, so its last iterate is not final."""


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
        penalties: For each constraint, the stiffness r of the term ½ r (violation)², if the method
            has an augmented Lagrangian. Like a multiplier, it is in proportion to the volume that
            its entry stands for.
    """

    point: Point
    multipliers: Array
    may_be_final: bool = True
    estimate: Residuals | None = None
    details: Mapping[str, float] = field(default_factory=dict)
    determines_state: bool = True
    penalties: Array | None = None


class Named(Protocol):
    """All that a checkpoint knows of a method: its name, and its options as attributes."""

    name: ClassVar[str]


@dataclass(frozen=True, kw_only=True)
class Method[S](ABC):
    """A method, with its options as fields. The driver decides when to stop it.

    S is the method's state: a record of all that one step leaves to the next, as described in
    `pdeopt.core.records`. A checkpoint saves that record. To resume, the driver asks for the first
    state at the saved iterate, and fills in the saved values.
    """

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

    def default_tol(self, model: Model) -> float:
        """The tolerance for an unscaled problem, if the user names none. Collective."""
        return DEFAULT_TOL

    def first_point(self, start: Point) -> Point:
        """Where to begin. An interior method moves the start off its bounds. Collective."""
        return start

    @abstractmethod
    def first_state(self, point: Point) -> S:
        """The state at a point from which no step has been taken yet. Collective."""

    def warm_state(self, point: Point, multipliers: Array, penalties: Array | None) -> S:
        """The first state, where an earlier stage, mesh or set of units has left estimates.

        They are as in an `Iterate` of the point's model, and zero for an entry without limits. The
        state must have the parts of `first_state`. Collective.
        """
        return self.first_state(point)

    @abstractmethod
    def iterates(self, state: S, tol: float) -> Generator[Iterate]:
        """The state's own point, and then every accepted one. Collective.

        Each step updates the state in place, so that it always belongs to the latest iterate.

        Raises:
            Stalled: If there is no next one.
        """
