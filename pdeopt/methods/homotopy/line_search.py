"""Step acceptance at one value of ν.

A step is taken if it lowers the merit function, which every Newton direction can, so there is no
restoration phase. It is also taken if it passes a filter, which accepts far longer steps along
curved constraints. The filter's rules are those of Wächter and Biegler, "On the implementation of
an interior-point filter line-search algorithm for large-scale nonlinear programming".
"""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Stalled
from pdeopt.core.rounding import SOLVE_NOISE
from pdeopt.ingredients.filter import Filter, improves_on
from pdeopt.linalg.layout import EPSILON, Array
from pdeopt.methods.homotopy.newton import Direction, NewtonSystem
from pdeopt.methods.homotopy.path import MeritValues, PrimalDual

_ARMIJO = 1e-4
_HALVINGS = 40
_CUT_SHORT = 0.7  # A step is projected if the limits leave less than this share of it.
_KEPT = 0.3  # The share of each distance and multiplier that a projected step leaves.
_NEARLY_FEASIBLE = 1e-4
_Z_SPREAD = 1e10  # How far d z may stray from τ.


@dataclass(frozen=True)
class Step:
    """An accepted step.

    Attributes:
        position: Where it ends.
        length: Its share of the Newton direction.
        is_negligible: Whether the merit function was to change by no more than rounding error.
        met_max_violation: Whether a longer one was refused for violating the constraints too much.
    """

    position: PrimalDual
    length: float
    is_negligible: bool
    met_max_violation: bool


class LineSearch:
    """Backtracks along one direction. Collective.

    Args:
        system: The Newton system that the direction came from.
        direction: The direction.
        filter_: The filter, which must be new whenever the map is.
        max_violation: The largest violation that a trial point may have.
    """

    def __init__(
        self, system: NewtonSystem, direction: Direction, filter_: Filter, max_violation: float
    ) -> None:
        self._system, self._path, self._from = system, system.path, system.at
        self._direction, self._filter, self._max_violation = direction, filter_, max_violation
        self._start = self._path.merit_values(self._from)
        self._slopes = self._path.slopes(self._from, direction.dv, direction.dy)
        self._rounding = 500 * EPSILON * (abs(self._from.point.objective) + 1e-3)
        self._met_max_violation = False
        self._failure: StateSolveError | None = None

    def run(self) -> Step:
        """Find a step, and note the point it leaves in the filter."""
        position, length = self._projected() or self._backtracked()
        if not self._must_descend(length):
            self._filter.add(self._start.mismatch, self._start.objective)
        is_negligible = (
            abs(self._slopes.merit) <= self._rounding
            or self._path.barrier.layout.max(np.abs(self._direction.dv)) < 1e-11
        )
        return Step(position, length, is_negligible, self._met_max_violation)

    def _projected(self) -> tuple[PrimalDual, float] | None:
        """A long step that holds back only the entries which would cut it short.

        Near a singularity these are a few cells, and the finer the mesh, the earlier they block.
        """
        at, direction, barrier = self._from, self._direction, self._path.barrier
        for length in (1.0, 0.5):
            if direction.reach >= _CUT_SHORT * length:
                break
            v = at.v + barrier.held_back(at.v, length * direction.dv, _KEPT)
            z = np.maximum(at.z + length * direction.dz, _KEPT * at.z)
            if accepted := self._accepted(self._at(v, at.y + length * direction.dy, z), length):
                return accepted, length
        self._met_max_violation = False  # These trials were bolder than the map asked for.
        return None

    def _backtracked(self) -> tuple[PrimalDual, float]:
        for halvings in range(_HALVINGS):
            length = self._direction.primal_reach / 2**halvings
            trial = self._along(self._direction, length)
            accepted = self._accepted(trial, length)
            if accepted is None and trial is not None and halvings == 0:
                accepted = self._corrected(trial, length)
            if accepted is not None:
                return accepted, length
        raise self._failure or Stalled("no step along the Newton direction improves the design")

    def _along(self, direction: Direction, length: float) -> PrimalDual | None:
        at = self._from
        z = at.z + direction.dual_reach * direction.dz
        return self._at(at.v + length * direction.dv, at.y + length * direction.dy, z)

    def _at(self, v: Array, y: Array, z: Array) -> PrimalDual | None:
        """The position, or None if the state cannot be solved there."""
        x, slacks = self._path.barrier.layout.split(v)
        try:
            point, self._failure = self._from.point.moved_to(x), None
        except StateSolveError as error:
            self._failure = error
            return None
        return PrimalDual(point, slacks, y, z)

    def _corrected(self, trial: PrimalDual, length: float) -> PrimalDual | None:
        """Try once more, allowing for the curvature of the constraints that the trial revealed."""
        curvature = self._path.mismatch(trial) - (1 - length) * self._path.mismatch(self._from)
        direction = self._system.corrected(self._direction, curvature / length)
        if direction.primal_reach < length / 2:
            return None
        length = min(length, direction.primal_reach)
        return self._accepted(self._along(direction, length), length)

    def _accepted(self, trial: PrimalDual | None, length: float) -> PrimalDual | None:
        """The trial, tidied, if it is good enough and has finite derivatives."""
        if trial is None:
            return None
        trial = self._with_slack_reset(trial)
        if trial.infeasibility > self._max_violation:
            self._met_max_violation = True
            return None
        values = self._path.merit_values(trial)
        try:
            if not (self._improves(values, length) or self._converges_in_noise(values, trial)):
                return None
            _ = trial.lagrangian
        except StateSolveError as error:
            self._failure = error
            return None
        return trial

    def _improves(self, new: MeritValues, length: float) -> bool:
        start, slopes = self._start, self._slopes
        if new.merit <= start.merit + _ARMIJO * length * slopes.merit + self._rounding:
            return True
        if not self._filter.accepts(new.mismatch, new.objective):
            return False
        if self._must_descend(length):
            return (
                new.objective
                <= start.objective + _ARMIJO * length * slopes.objective + self._rounding
            )
        return improves_on((start.mismatch, start.objective), new.mismatch, new.objective)

    def _converges_in_noise(self, new: MeritValues, trial: PrimalDual) -> bool:
        """Where the error of an iterative state solve hides the merit, the residual decides."""
        noise = SOLVE_NOISE * (abs(self._from.point.objective) + 1e-3)
        is_hidden = max(abs(new.merit - self._start.merit), abs(self._slopes.merit)) <= noise
        return is_hidden and self._path.residual(trial) <= self._path.residual(self._from) / 2

    def _must_descend(self, length: float) -> bool:
        """Whether the constraints are so nearly met that progress means a lower objective."""
        mismatch, descent = self._start.mismatch, max(-self._slopes.objective, 0.0)
        return mismatch < _NEARLY_FEASIBLE and length * descent**2.3 > mismatch**1.1

    def _with_slack_reset(self, trial: PrimalDual) -> PrimalDual:
        """Let the slacks with room to spare absorb the mismatch, and keep z in touch with τ."""
        path, barrier = self._path, self._path.barrier
        absorbing = np.concatenate([trial.point.x, trial.slacks + path.mismatch(trial)])
        has_room = np.all(barrier.distances(absorbing) >= barrier.distances(trial.v) / 2, axis=0)
        v = np.where(has_room & ~barrier.is_fixed, absorbing, trial.v)
        central = path.tau * barrier.exists / barrier.distances(v)
        z = np.clip(trial.z, central / _Z_SPREAD, central * _Z_SPREAD)
        return replace(trial, slacks=barrier.layout.split(v)[1], z=z)
