"""The step from a problem as the user holds it to the compiled problem behind it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from copy import copy
from typing import Any, Self, overload

from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.own.problem import OwnProblem


class Statement[C: CompiledProblem]:
    """A public class that states a problem. It shows the user nothing of its compiled problem."""

    def __init__(self, compiled: C) -> None:
        self._compiled = compiled

    def __copy__(self) -> Self:
        """A copy shares the compiled forms, but not the settings."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _compiled=copy(self._compiled))
        return other


class Restatement(ABC):
    """A problem whose mesh is its design, so that it is stated anew on each."""

    @abstractmethod
    def present(self) -> Statement[Any]:
        """The statement that stands for it now. Collective."""

    @abstractmethod
    def on_stored_mesh(
        self, stored: Mapping[str, Any], source: str
    ) -> AbstractContextManager[None]:
        """State it on the mesh in the content of design.npz, unless the block fails. Collective."""


class Restated[R: Restatement](Statement[Any]):
    """A public class that states such a problem. It stands for its present statement."""

    def __init__(self, restatement: R) -> None:
        self._restatement = restatement

    def __copy__(self) -> Self:
        """Two copies would move one mesh."""
        raise TypeError(f"A {type(self).__name__} cannot be copied. Make another from its part.")


def restatement[R: Restatement](problem: Restated[R]) -> R:
    """What stands behind it."""
    return problem._restatement


@overload
def compiled[C: CompiledProblem](problem: Statement[C]) -> C: ...
@overload
def compiled(problem: Model) -> OwnProblem: ...
def compiled(problem: object) -> CompiledProblem:
    """The compiled problem behind whatever `minimize` takes, with the settings that it has now."""
    if isinstance(problem, Restated):
        return compiled(restatement(problem).present())
    if isinstance(problem, Statement):
        # Copied, since a reference back to the Statement would form a cycle, and the ranks would
        # then free their MPI objects at different times.
        for name in problem._compiled.settings:
            setattr(problem._compiled, name, getattr(problem, name))
        return problem._compiled
    if isinstance(problem, Model):
        return OwnProblem(problem)
    raise ProblemError(f"Expected a pdeopt.Problem or Model, but got a {type(problem).__name__}.")


def model_of(problem: Statement[Any] | Model) -> Model:
    """The Model for one run on a problem."""
    return compiled(problem).model()
