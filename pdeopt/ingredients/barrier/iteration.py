"""The loop of a method for equalities, around which a Relaxation is tightened."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point, solving_state
from pdeopt.core.records import Memory
from pdeopt.ingredients.barrier.problem import Relaxation
from pdeopt.ingredients.radius import is_held_back
from pdeopt.linalg.layout import Array

_NOISE = 1e-13  # The relative error of a value.
CLEAR_GAIN = 100 * _NOISE  # The least that a step off a saddle point must promise.
_PATIENCE = 20
_LARGEST_PENALTY = 1e12
_SAME_PLACE = 1e-2


class Place(Protocol):
    """An iterate, with the relaxed objective there."""

    point: Point
    value: float

    @property
    def residuals(self) -> Residuals:
        """The KKT residuals of the true problem."""


class RelaxedSteps[P: Place](ABC):
    """A way to step on a problem with equalities alone. Its methods are collective."""

    lasting = "_cleared:x"

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self._cleared: Array | None = None  # Where no way down was found.

    @abstractmethod
    def first(self) -> P:
        """The start."""

    @abstractmethod
    def renewed(self, at: P) -> P:
        """The same place, after the relaxation has changed."""

    @abstractmethod
    def iterate(self, at: P) -> Iterate:
        """What the driver is told."""

    @abstractmethod
    def step(self, at: P) -> tuple[P, float]:
        """The next iterate, and the decrease that was at stake."""

    @abstractmethod
    def way_down(self, at: P) -> P | None:
        """A lower point along negative curvature, which a symmetry may hide from the gradient."""

    def iterates(self, memory: Memory) -> Generator[Iterate]:
        """One accepted step at a time."""
        relaxation = memory.keeps("steps", self).relaxation
        promise, *record = memory.recall("progress", (np.inf, np.inf, 0))
        patience = _Patience(*record)
        with solving_state():
            at = self.first()
            while True:
                lower = self._probed(at) if at.residuals.meet(100 * relaxation.tol) else None
                iterate = self.iterate(at)
                details = {**iterate.details, **relaxation.details}
                memory.note({"progress": (promise, patience.least_error, patience.idle_steps)})
                yield replace(iterate, may_be_final=lower is None, details=details)
                if lower:
                    at, promise = lower, np.inf
                    continue
                error = at.residuals.error
                if not relaxation.is_empty and relaxation.tighten(at.point, promise):
                    at = self.renewed(at)
                patience.require(error, has_gained=promise > noise_of(at.value))
                if relaxation.penalty > _LARGEST_PENALTY:
                    raise Stalled("the penalty on the inequalities grows without end")
                at, promise = self.step(at)

    def _probed(self, at: P) -> P | None:
        norm, x = at.point.model.bounds.metric.norm, at.point.x
        if self._cleared is not None and norm(x - self._cleared) < _SAME_PLACE * max(norm(x), 1.0):
            return None
        lower = self.way_down(at)
        self._cleared = None if lower else x
        return lower


def noise_of(value: float) -> float:
    """A change of a scaled value below this may be rounding error."""
    return _NOISE * max(abs(value), 1e-3)


def is_blurred(actual: float, predicted: float, value: float) -> bool:
    """Whether rounding hides both decreases, so that their ratio says nothing."""
    return max(abs(actual), abs(predicted)) < 10 * noise_of(value)


def at_stake(gain: float, length: float, radius: float) -> float:
    """A guess at what a step would gain if there were no trust region."""
    return 100 * gain if is_held_back(length, radius) else gain


def escape_lengths(slope: float) -> Array:
    """Ever shorter steps, downhill, along a unit direction of negative curvature."""
    return (-1 if slope > 0 else 1) * 0.25 ** np.arange(4)


@dataclass
class _Patience:
    """Notices when steps have ceased to lower either the value or the KKT residuals."""

    least_error: float
    idle_steps: int

    def require(self, error: float, *, has_gained: bool) -> None:
        if has_gained or error < 0.9 * self.least_error:
            self.least_error, self.idle_steps = min(self.least_error, error), 0
            return
        self.idle_steps += 1
        if self.idle_steps > _PATIENCE:
            raise Stalled(f"{_PATIENCE} steps have gained nothing above rounding error")
