"""What a run needs to know of a problem, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

from mpi4py import MPI

from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.linalg.layout import Array

type NamedArrays = Iterator[tuple[str, Array]]


class CompiledProblem(ABC):
    """A problem that has been checked and prepared once, and makes a fresh Model for each run.

    A Model sees vectors alone. This is the object that knows the user's Functions and names.
    Its methods are collective.

    Attributes:
        comm: The ranks that share its Model.
        method: What "auto" is to stand for.
        coarser: The user's function that gives the same problem on a coarser mesh, or None.
        finer: The one that gives it in a finer discretization, or None.
        cases: How many copies of one Problem's constraints it has. Zero if it has others.
        settings: The attributes that it takes from its Statement, where the user may reassign them.
    """

    comm: MPI.Comm
    method = "auto"
    coarser: Callable[[], object] | None = None
    finer: Callable[[], object] | None = None
    cases = 0
    settings: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def model(self) -> Model:
        """A Model that starts from the present values."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """The sizes to record in a run folder, besides the control's and the constraints'."""

    @abstractmethod
    def design(self) -> list[Any]:
        """The Functions, and the arrays of a few numbers, that hold the control."""

    @abstractmethod
    def constraint_names(self) -> list[str]:
        """A name for each field of c."""

    @abstractmethod
    def fields(self, multipliers: Any) -> Any:
        """The present solution as `SolutionFields`, or None if it has no Functions.

        Args:
            multipliers: As the Model's `per_constraint` gives them.
        """

    @abstractmethod
    def inputs(self) -> NamedArrays:
        """All that must not change during a run, each with what a message calls it.

        An array that a run reads as it goes is given as a view, so that a change can be undone.
        """

    def analysis_model(self) -> Model:
        """A Model like that, whose state alone makes a whole analysis of a design."""
        return self.model()

    def as_analysis(self, model: Model, x: Array, u: Array) -> tuple[Model, Array, Array]:
        """A point of its Model, as one of a Model whose state alone makes a whole analysis."""
        return model, x, u

    def parts(self) -> Sequence["CompiledProblem"]:
        """The innermost problems that this one is made of."""
        return [self]

    def by_case(self, model: Model, values: Array) -> Array:
        """A vector like its Model's c, with a row for each of its `cases`."""
        return values[None]

    def from_cases(self, model: Model, rows: Array) -> Array:
        """The reverse."""
        return rows[0]

    def has_own_start(self) -> bool:
        """Whether the control has changed since the problem was made."""
        return False


def checked_coarser(given: object) -> Callable[[], object] | None:
    """The argument `coarser`, if it is a function or None."""
    return _checked_maker(given, "coarser", "n // 2")


def checked_finer(given: object) -> Callable[[], object] | None:
    """The same for `finer`."""
    return _checked_maker(given, "finer", "2 * n")


def _checked_maker(given: object, name: str, size: str) -> Callable[[], object] | None:
    if given is None or callable(given):
        return given
    raise ProblemError(
        f"`{name}` must be a function that makes the {name} problem, such as "
        f"lambda: problem({size}), not a {type(given).__name__}."
    )
