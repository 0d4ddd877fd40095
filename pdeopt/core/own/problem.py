"""A user's own Model in the place of a compiled problem."""

from typing import Any

from pdeopt.core.activity import field_names
from pdeopt.core.compiled import CompiledProblem, NamedArrays
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.own.model import OwnModel


class OwnProblem(CompiledProblem):
    """A problem of which only vectors are known: it has no Functions, and no names."""

    def __init__(self, given: Model) -> None:
        if not hasattr(given, "bounds"):
            raise ProblemError(f"{type(given).__name__} must call super().__init__(start=...).")
        self.given, self.comm = given, given.bounds.layout.comm

    def model(self) -> OwnModel:
        """The user's, completed and checked."""
        return OwnModel(self.given)

    def sizes(self) -> dict[str, int]:
        """None are known before a solve."""
        return {}

    def design(self) -> list[Any]:
        """The user's Model keeps it."""
        return []

    def constraint_names(self) -> list[str]:
        """The fields go by their numbers."""
        return field_names(self.given.limits)

    def fields(self, multipliers: Any) -> None:
        """There are no Functions."""

    def inputs(self) -> NamedArrays:
        """The bounds and the limits. The Model itself reports any other change."""
        for name, box in (("the bounds", self.given.bounds), ("the limits", self.given.limits)):
            yield from ((name, box.lower), (name, box.upper))
