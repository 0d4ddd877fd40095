"""The outer iteration, which lowers the barriers around a method for equalities."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point, solving_state
from pdeopt.core.records import ConstraintVector, ControlVector
from pdeopt.ingredients.barrier.terms import BarrierState, BarrierTerms
from pdeopt.ingredients.radius import is_on_boundary
from pdeopt.linalg.layout import Array

_NOISE = 1e-13  # The relative error of a value.
CLEAR_REDUCTION = 100 * _NOISE  # The least that a step off a saddle point must promise.
_MOST_IDLE_STEPS = 20
_LARGEST_PENALTY = 1e12
_SAME_PLACE = 1e-2


@dataclass(kw_only=True)
class IterationState:
    """What one step on a barrier problem leaves to the next.

    Attributes:
        point: The iterate.
        multipliers: Those of the equalities.
        barriers: The parameters of the barrier problem.
        radius: That of the trust region.
        penalty: The one on the equalities.
        expected_decrease: What the last step was to bring.
        least_error: The least KKT residual so far.
        idle_steps: Steps in a row that have lowered neither that nor the value.
        cleared: Where the last search for negative curvature found none.
    """

    point: Point
    multipliers: ConstraintVector
    barriers: BarrierState
    radius: float
    penalty: float = 1.0
    expected_decrease: float = np.inf
    least_error: float = np.inf
    idle_steps: int = 0
    cleared: ControlVector | None = None


class Subproblem(Protocol):
    """A method's model of the barrier problem at an iterate, with the objective there."""

    point: Point
    value: float

    @property
    def residuals(self) -> Residuals:
        """The KKT residuals of the true problem."""


class BarrierIteration[S: IterationState, Q: Subproblem](ABC):
    """Steps on one barrier problem after another. A subclass supplies the step. Collective."""

    def __init__(self, state: S, tol: float) -> None:
        self.state, self.barriers = state, BarrierTerms(state.point.model, state.barriers, tol)

    @abstractmethod
    def subproblem(self) -> Q:
        """That at the state's point and multipliers."""

    @abstractmethod
    def step(self, at: Q) -> tuple[Q, float]:
        """The next iterate, and the decrease that was expected of the step."""

    @abstractmethod
    def escape_saddle(self, at: Q) -> Q | None:
        """A lower point along negative curvature, which a symmetry may hide from the gradient."""

    @abstractmethod
    def move_to(self, at: Q) -> Iterate:
        """Make this the state's iterate, and describe it for the driver."""

    def next_problem(self) -> Q:
        """The subproblem, after the barriers have changed."""
        return self.subproblem()

    def iterates(self) -> Generator[Iterate]:
        """One accepted step at a time."""
        state, barriers = self.state, self.barriers
        with solving_state():
            at = self.subproblem()
            while True:
                lower = self._probed(at) if at.residuals.meet(100 * barriers.tol) else None
                iterate = self.move_to(at)
                details = {**iterate.details, **barriers.details}
                yield replace(iterate, may_be_final=lower is None, details=details)

                if lower:
                    at, state.expected_decrease = lower, np.inf
                    continue
                error = at.residuals.error
                if not barriers.is_empty and barriers.tighten(at.point, state.expected_decrease):
                    at = self.next_problem()
                self._require_progress(error, at.value)
                at, state.expected_decrease = self.step(at)

    def _probed(self, at: Q) -> Q | None:
        norm, x, cleared = at.point.model.bounds.metric.norm, at.point.x, self.state.cleared
        if cleared is not None and norm(x - cleared) < _SAME_PLACE * max(norm(x), 1.0):
            return None
        lower = self.escape_saddle(at)
        self.state.cleared = None if lower else x
        return lower

    def _require_progress(self, error: float, value: float) -> None:
        state = self.state
        if state.expected_decrease > rounding_error(value) or error < 0.9 * state.least_error:
            state.least_error, state.idle_steps = min(state.least_error, error), 0
        else:
            state.idle_steps += 1
        if state.idle_steps > _MOST_IDLE_STEPS:
            raise Stalled(f"{_MOST_IDLE_STEPS} steps have gained nothing above rounding error")
        if state.barriers.penalty > _LARGEST_PENALTY:
            raise Stalled("the penalty on the inequalities grows without end")


def rounding_error(value: float) -> float:
    """A change of a scaled value below this may be rounding error."""
    return _NOISE * max(abs(value), 1e-3)


def is_within_rounding(actual: float, predicted: float, value: float) -> bool:
    """Whether rounding hides both decreases, so that their ratio says nothing."""
    return max(abs(actual), abs(predicted)) < 10 * rounding_error(value)


def unconstrained_reduction(reduction: float, length: float, radius: float) -> float:
    """A guess at what a step would gain if there were no trust region."""
    return 100 * reduction if is_on_boundary(length, radius) else reduction


def escape_lengths(slope: float) -> Array:
    """Ever shorter steps, downhill, along a unit direction of negative curvature."""
    return (-1 if slope > 0 else 1) * 0.25 ** np.arange(4)
