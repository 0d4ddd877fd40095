"""The one loop that runs every method, and the one place where convergence is decided."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace

import numpy as np

from pdeopt.core.coupling.units import starting_units
from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Model
from pdeopt.core.optimality import Residuals, kkt_residuals, proves_infeasibility
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.linalg.layout import Array
from pdeopt.methods.method import Infeasible, Iterate, Method, Stalled
from pdeopt.methods.result import Record, Result, Status

_OUTGROWN = 10.0  # The growth of the control at which a method starts again, in new units.
_RUNAWAY = 1e15  # The growth at which the problem is taken to be unbounded.


@dataclass(frozen=True)
class _Design:
    """An iterate in the user's units, and the verdict on it if there is one."""

    x: Array
    u: Array | None
    multipliers: Array
    objective: float = np.nan
    residuals: Residuals = Residuals(np.nan, np.nan, np.nan)  # noqa: RUF009
    verdict: Status | None = None


def run(
    model: Model,
    method: Method,
    *,
    tol: float,
    max_iterations: int,
    observer: Callable[[Record], bool],
) -> Result:
    """Minimise, and leave the last accepted point in the model. Collective.

    Args:
        model: The problem.
        method: The method.
        tol: The bound on the scaled KKT residuals.
        max_iterations: The most steps to take.
        observer: Sees each iteration, and stops the run by returning True on every rank.
    """
    began, cause = time.perf_counter(), ""
    history: list[Record] = []
    design = _Design(model.bounds.project(model.start), None, model.limits.layout.zeros())
    try:
        with closing(_iterates(Point.solve(model, design.x), method, tol)) as iterates:
            for judge, iterate in iterates:
                design = judge.design(iterate)
                residuals, seconds = design.residuals, time.perf_counter() - began
                figures = design.objective, residuals.optimality, residuals.infeasibility
                history.append(Record(len(history), *figures, seconds, iterate.details))
                model.keep(design.x, design.u)
                stopped = Status.STOPPED if observer(history[-1]) else None
                limit = Status.ITERATION_LIMIT if len(history) > max_iterations else None
                if status := design.verdict or stopped or limit:
                    break
    except Infeasible:
        status = Status.INFEASIBLE
    except Stalled as reason:
        status, cause = Status.STALLED, str(reason)
    except StateSolveError as error:
        status = Status.STATE_FAILED
        cause = f"{'beyond the last accepted design' if history else 'at the start'}: {error}"
    except BaseException:
        # An interrupt must not leave a trial point behind. Under MPI this rank may be alone here.
        if model.bounds.layout.comm.size == 1:
            model.keep(design.x, design.u)
        raise

    if history and design.verdict is None:
        with suppress(StateSolveError):  # Report a true state in fresh units, if there is one.
            design = judge.design(iterate, exactly=True)
    assert status is not None
    status = design.verdict or status
    model.keep(design.x, design.u)
    return Result(
        status=status,
        message=_message(status, design.residuals, tol, cause),
        method=method.name,
        objective=design.objective,
        optimality=design.residuals.optimality,
        infeasibility=design.residuals.infeasibility,
        iterations=max(len(history) - 1, 0),
        seconds=time.perf_counter() - began,
        counts=asdict(model.counts),
        x=design.x,
        multipliers=model.per_constraint(design.multipliers),
        history=history,
    )


def _iterates(start: Point, method: Method, tol: float) -> Generator[tuple["_Judge", Iterate]]:
    """The method's iterates. It starts afresh whenever the control has outgrown its units."""
    model, units = start.model, starting_units(start)
    first = units.control
    while True:
        scaled = ScaledModel(model, units)
        judge = _Judge(
            scaled, tol, has_run_away=model.bounds.layout.max(units.control / first) > _RUNAWAY
        )
        with closing(method.iterates(scaled.scale_point(start), tol)) as iterates:
            for iterate in iterates:
                yield judge, iterate
                sizes = scaled.bounds.sizes(iterate.point.x, scaled.bounds.is_free)
                if scaled.bounds.layout.max(sizes) > _OUTGROWN and iterate.determines_state:
                    break
        point_at = Point.solve if method.needs_state else Point
        start = point_at(model, scaled.control(iterate.point.x), iterate.point.u)
        units = starting_units(start, earlier=units)


class _Judge:
    """Measures iterates in the units of their own neighbourhood, not in those of the start."""

    def __init__(self, model: ScaledModel, tol: float, *, has_run_away: bool) -> None:
        self._model, self._tol, self._has_run_away = model, tol, has_run_away
        self._units = model.units
        self._measured_at: Array | None = None

    def design(self, iterate: Iterate, *, exactly: bool = False) -> _Design:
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
        return _Design(model.control(point.x), point.u, multipliers, objective, residuals, verdict)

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


def _message(status: Status, residuals: Residuals, tol: float, cause: str) -> str:
    standing = (
        f"optimality {residuals.optimality:.1e} and infeasibility {residuals.infeasibility:.1e}, "
        f"for tol = {tol:g}"
    )
    return {
        Status.CONVERGED: f"The run converged, with {standing}.",
        Status.ITERATION_LIMIT: f"The run reached max_iterations, with {standing}. Allow more.",
        Status.STOPPED: f"The callback stopped the run, with {standing}.",
        Status.INFEASIBLE: (
            "The constraints cannot be met: the problem is infeasible, at least near this design. "
            f"No step within the bounds lowers their violation of {residuals.infeasibility:.1e}. "
            "Relax the limits that have the largest multipliers, or widen the bounds."
        ),
        Status.UNBOUNDED: (
            "The problem appears unbounded: the control grows without limit. "
            "Add bounds or a regularisation, or check the objective's sign."
        ),
        Status.STATE_FAILED: (
            f"The state equation failed {cause}. Check the boundary conditions, and that the "
            "equation is well posed at the start and everywhere within the bounds."
        ),
        Status.STALLED: (
            f"The run stalled, with {standing}: {cause}. If these figures are small, tol asks for "
            "more than rounding allows. If not, test the derivatives with taylor_test."
        ),
    }[status]
