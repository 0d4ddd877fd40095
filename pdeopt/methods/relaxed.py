"""The loop of a method for equalities, around which a Relaxation is tightened."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.optimality import Residuals, proves_infeasibility
from pdeopt.core.point import Point, solving_state
from pdeopt.core.scaled import units_at
from pdeopt.linalg.layout import Array
from pdeopt.methods.memory import Memory
from pdeopt.methods.method import Infeasible, Iterate, Stalled
from pdeopt.methods.relaxation import Relaxation

NOISE = 1e-13  # The relative error of a value.
_PATIENCE = 20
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
        self._cleared: Array | None = None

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
        promise, best, idle = memory.recall("progress", (np.inf, np.inf, 0))
        with solving_state():
            at = self.first()
            while True:
                lower = self._probed(at) if at.residuals.meet(100 * relaxation.tol) else None
                iterate = self.iterate(at)
                details = {**iterate.details, **relaxation.details}
                memory.note({"progress": (promise, best, idle)})
                yield replace(iterate, may_be_final=lower is None, details=details)
                if lower:
                    at, promise = lower, np.inf
                    continue
                error = max(at.residuals.optimality, at.residuals.infeasibility)
                if not relaxation.is_empty and relaxation.tighten(at.point, promise):
                    at = self.renewed(at)
                try:
                    if error < 0.9 * best or promise > NOISE * max(abs(at.value), 1e-3):
                        best, idle = min(best, error), 0
                    elif (idle := idle + 1) > _PATIENCE:
                        raise Stalled(f"{_PATIENCE} steps have gained nothing above rounding error")
                    if relaxation.penalty > 1e12:
                        raise Stalled("the penalty on the inequalities grows without end")
                    at, promise = self.step(at)
                except Stalled:
                    _check_feasibility(at.point, relaxation.tol)
                    raise

    def _probed(self, at: P) -> P | None:
        norm, x = at.point.model.bounds.metric.norm, at.point.x
        if self._cleared is not None and norm(x - self._cleared) < _SAME_PLACE * max(norm(x), 1.0):
            return None
        lower = self.way_down(at)
        self._cleared = None if lower else x
        return lower


def _check_feasibility(point: Point, tol: float) -> None:
    """Raise Infeasible if the violation of the constraints is as small as it can be."""
    with suppress(StateSolveError):
        point = point.moved_to(point.x)
        limits, units = point.model.limits, units_at(point)
        violation = point.constraints - limits.project(point.constraints)
        if limits.layout.max(np.abs(violation)) > tol:
            weights = 1e8 * (limits.metric @ violation) / limits.metric.norm(violation) ** 2
            if proves_infeasibility(point, weights, units, units.slopes):
                raise Infeasible
