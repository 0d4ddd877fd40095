"""The one place where convergence is decided."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.optimality import Residuals, kkt_residuals, proves_infeasibility
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.linalg.layout import Array
from pdeopt.methods.method import Iterate
from pdeopt.methods.result import Status

_SHORT = 1e-6


@dataclass(frozen=True)
class Design:
    """An iterate in the user's units, and the verdict on it if there is one."""

    x: Array
    u: Array | None
    multipliers: Array
    objective: float = np.nan
    residuals: Residuals = Residuals(np.nan, np.nan, np.nan)  # noqa: RUF009
    verdict: Status | None = None
    constraint_units: Array | None = None


class Judge:
    """Measures iterates in the units of their own neighbourhood, not in those of the start."""

    lasting = "_units _measured_at:x"

    def __init__(self, model: ScaledModel, tol: float, *, has_run_away: bool) -> None:
        self._model, self._tol, self._has_run_away = model, tol, has_run_away
        self._units = replace(model.units)  # A copy, which a Memory may write to.
        self._measured_at: Array | None = None

    def design(self, iterate: Iterate, *, exactly: bool = False) -> Design:
        """Judge an iterate. A method's estimate can only say "not yet", if a solve can check it."""
        residuals, verdict = iterate.estimate, None
        if residuals is not None and not iterate.determines_state:
            is_final = iterate.may_be_final and residuals.meet(self._tol)
            verdict = Status.CONVERGED if is_final else None
        elif (
            residuals is None
            or exactly
            or (iterate.may_be_final and residuals.meet(10 * self._tol))
        ):
            if residuals is not None:
                solved = Point.solve(self._model, iterate.point.x, iterate.point.u)
                iterate = replace(iterate, point=solved)
            residuals = self._residuals(iterate, exactly)
            verdict = self._verdict(iterate, residuals)
        model, point = self._model, iterate.point
        multipliers, objective = (
            model.multipliers(iterate.multipliers),
            model.value(point.objective),
        )
        x, units = model.control(point.x), model.constraint_units * self._units.constraints
        return Design(x, point.u, multipliers, objective, residuals, verdict, units)

    def obstacle(self, iterate: Iterate) -> StateSolveError | None:
        """The state's failure just downhill of an iterate, which would explain a standstill."""
        point, bounds = iterate.point, self._model.bounds
        try:
            slope = point.lagrangian(iterate.multipliers).derivative / bounds.metric.weights
            length = _SHORT / (bounds.layout.max(np.abs(slope)) or 1.0)
            point.moved_to(bounds.project(point.x - length * slope))
        except StateSolveError as error:
            return error
        return None

    def _residuals(self, iterate: Iterate, exactly: bool) -> Residuals:
        point = iterate.point
        if self._measured_at is None:
            self._measured_at = point.x
        moved = self._model.bounds.metric.norm((point.x - self._measured_at) / self._units.control)
        residuals = kkt_residuals(point, iterate.multipliers, self._units)
        # Measuring takes solves, so it waits until it could change the verdict.
        if moved > 1e-3 and (exactly or residuals.meet(self._tol * (100 if moved > 0.5 else 1))):
            self._units, self._measured_at = Units.of_scaled(point), point.x
            residuals = kkt_residuals(point, iterate.multipliers, self._units)
        return residuals

    def _verdict(self, iterate: Iterate, residuals: Residuals) -> Status | None:
        if self._has_run_away:
            return Status.UNBOUNDED
        if not iterate.may_be_final:
            return None
        if residuals.meet(self._tol):
            return Status.CONVERGED
        is_infeasible = residuals.infeasibility > self._tol and proves_infeasibility(
            iterate.point, iterate.multipliers, self._units, self._model.units.slopes
        )
        return Status.INFEASIBLE if is_infeasible else None
