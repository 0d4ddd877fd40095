"""What a run gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any

from pdeopt.core.checks.finer import Check
from pdeopt.core.method import DEFAULT_TOL
from pdeopt.linalg.layout import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Status(Enum):
    """Why a run ended."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STATE_FAILED = "state_failed"
    STALLED = "stalled"


@dataclass(frozen=True)
class Record:
    """One iteration. Iteration 0 is the start.

    Attributes:
        iteration: Its number.
        objective: In the user's units.
        optimality: The scaled residual that `tol` bounds.
        infeasibility: The largest violation of a constraint, as a share of its unit.
        seconds: Since the run began.
        details: The method's own figures, such as the step length.
    """

    iteration: int
    objective: float
    optimality: float
    infeasibility: float
    seconds: float
    details: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of `minimize`, at the last accepted design.

    Attributes:
        status: Why the run ended.
        message: The cause, and the remedy if one is needed.
        method: The name of the method that ran.
        objective: In the user's units. NaN if the state could not be solved at the start.
        optimality: The scaled residual that `tol` bounds.
        infeasibility: The largest violation of a constraint, as a share of its unit.
        tol: The tolerance that the run was judged by.
        iterations: The number of steps taken.
        seconds: The time they took, without compiling forms or writing the final output. It
            includes the runs on coarser meshes.
        counts: The solves, factorizations and products.
        timings: The seconds that each kind of work took on this rank.
        x: This rank's entries of the control.
        multipliers: For each constraint, the λ of f + λᵀc: a number for an Integral, and this
            rank's entries for a Pointwise. It is positive at an upper limit, negative at a lower.
        history: A record of each iteration.
        coarser: The Result on the next coarser mesh, if this call has solved that problem first.
        check: What a finer analysis finds in the design, if the problem has a `finer`.
    """

    status: Status
    message: str
    method: str
    objective: float
    optimality: float
    infeasibility: float
    tol: float = DEFAULT_TOL
    iterations: int
    seconds: float
    counts: Mapping[str, int]
    timings: Mapping[str, float] = field(default_factory=dict, repr=False)
    x: Array = field(repr=False)
    multipliers: Any = field(repr=False)
    history: Sequence[Record] = field(repr=False)
    coarser: "Result | None" = field(default=None, repr=False)
    check: Check | None = field(default=None, repr=False)
    # Set by `minimize`: this layer knows neither meshes nor pictures.
    _plotter: "Callable[[Result], Figure] | None" = field(default=None, repr=False, compare=False)

    @property
    def converged(self) -> bool:
        """Whether the KKT conditions of the full model hold to the tolerance."""
        return self.status is Status.CONVERGED

    def plot(self) -> "Figure":
        """A pyplot figure of the convergence, and of the design as the run left it.

        Not collective: any rank may call it alone, and gets the same figure.
        """
        if self._plotter is None:
            raise TypeError("Only a Result that `minimize` or `load` gave can be plotted.")
        return self._plotter(self)


def with_plotter(result: Result, plotter: "Callable[[Result], Figure]") -> Result:
    """The same result, with the means to plot it."""
    return replace(result, _plotter=plotter)
