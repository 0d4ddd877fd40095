"""The one loop that runs every method."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from copy import copy
from dataclasses import asdict, dataclass, replace

from pdeopt.core.coupling.units import starting_units
from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Model
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.linalg import stopwatch
from pdeopt.methods.judge import Design, Judge
from pdeopt.methods.memory import Memory, Snapshot
from pdeopt.methods.method import Infeasible, Iterate, Method, Stalled
from pdeopt.methods.result import Record, Result, Status

_OUTGROWN = 10.0  # The growth of the control at which a method starts again, in new units.
_RUNAWAY = 1e15  # The growth at which the problem is taken to be unbounded.


@dataclass(frozen=True)
class Observation:
    """What an observer sees of an iteration.

    Attributes:
        record: Its figures.
        design: Its point, which the model keeps.
        snapshot: Gives all that a run needs to go on from here, until the observer returns.
    """

    record: Record
    design: Design
    snapshot: Callable[[], Snapshot]


def run(
    model: Model,
    method: Method,
    *,
    tol: float,
    max_iterations: int,
    observer: Callable[[Observation], Status | None],
    earlier: Snapshot | None = None,
) -> Result:
    """Minimise, and leave the last accepted point in the model. Collective.

    Args:
        model: The problem.
        method: The method.
        tol: The bound on the scaled KKT residuals.
        max_iterations: The most steps to take, with those of an earlier run.
        observer: Sees each iteration, and stops the run by returning a status on every rank.
        earlier: The snapshot of a run to go on with.
    """
    memory, cause = Memory(earlier), ""
    ledger = _Ledger(model, memory)
    x = model.bounds.project(memory.recall("design:x", model.start))
    design = Design(x, memory.recall("state:u"), model.limits.layout.zeros())
    history, judged = ledger.history, None
    try:
        with closing(_iterates(model, design, method, tol, memory)) as iterates:
            for judge, iterate, remembered in iterates:
                design = judge.design(iterate)
                if judged or not history:  # A resumed run's first iterate has its record.
                    ledger.add(design, iterate)
                judged = judge, iterate
                model.keep(design.x, design.u)
                remembered.note({"design:x": design.x, "state:u": design.u, **ledger.notes()})
                stopped = observer(Observation(history[-1], design, remembered.snapshot))
                limit = Status.ITERATION_LIMIT if len(history) > max_iterations else None
                if status := design.verdict or stopped or limit:
                    break
    except Infeasible:
        status = Status.INFEASIBLE
    except Stalled as reason:
        status, cause = Status.STALLED, str(reason)
        if judged and iterate.determines_state and (failure := judge.obstacle(iterate)):
            status, cause = Status.STATE_FAILED, f"beyond the last accepted design: {failure}"
    except StateSolveError as error:
        status = Status.STATE_FAILED
        cause = f"{'beyond the last accepted design' if history else 'at the start'}: {error}"

    if judged and design.verdict is None:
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
        seconds=ledger.seconds,
        counts=ledger.counts,
        timings=ledger.timings,
        x=design.x,
        multipliers=model.per_constraint(design.multipliers),
        history=history,
        _design=design,
    )


class _Ledger:
    """The records, the work and the time, with those before a run was taken up again."""

    def __init__(self, model: Model, memory: Memory) -> None:
        self._rows = list(memory.recall("history", ()))
        self.history = [Record(**row) for row in self._rows]
        self._model, self._earlier_counts = model, memory.recall("counts", {})
        self._began = time.perf_counter() - (self.history[-1].seconds if self.history else 0.0)
        self._earlier_timings, self._readings = memory.recall("timings", {}), stopwatch.readings()

    @property
    def seconds(self) -> float:
        """Rank 0's clock serves all, so that they hold one history. Collective."""
        return float(self._model.bounds.layout.comm.bcast(time.perf_counter() - self._began))

    @property
    def counts(self) -> dict[str, int]:
        counts = vars(self._model.counts)
        return {name: n + self._earlier_counts.get(name, 0) for name, n in counts.items()}

    @property
    def timings(self) -> dict[str, float]:
        spent = dict(self._earlier_timings)
        for name, seconds in stopwatch.readings().items():
            spent[name] = spent.get(name, 0.0) + seconds - self._readings.get(name, 0.0)
        spent = {name: seconds for name, seconds in spent.items() if seconds and name != "other"}
        elapsed = time.perf_counter() - self._began
        return spent | {"other": max(elapsed - sum(spent.values()), 0.0)}

    def add(self, design: Design, iterate: Iterate) -> None:
        figures = design.objective, design.residuals.optimality, design.residuals.infeasibility
        self.history.append(Record(len(self.history), *figures, self.seconds, iterate.details))
        self._rows.append(asdict(self.history[-1]))

    def notes(self) -> Snapshot:
        return {"history": copy(self._rows), "counts": self.counts, "timings": self.timings}


def _iterates(
    model: Model, design: Design, method: Method, tol: float, memory: Memory
) -> Generator[tuple[Judge, Iterate, Memory]]:
    """The method's iterates. It starts afresh whenever the control has outgrown its units."""
    x, u, units = design.x, design.u, None
    model.start, first = memory.recall("start:x", model.start), memory.recall("first:x")
    while True:
        start = Point.solve(model, x, u) if u is None or method.needs_state else Point(model, x, u)
        if memory.is_resumed:  # The memory fills in the sizes.
            units = Units(x, 1.0, start.constraints, start.constraints)
        else:
            units = starting_units(start, earlier=units)
        memory.keeps("units", units)
        first = units.control if first is None else first
        scaled = ScaledModel(model, units)
        has_run_away = model.bounds.layout.max(units.control / first) > _RUNAWAY
        judge = memory.keeps("judge", Judge(scaled, tol, has_run_away=has_run_away))
        point, was_final = scaled.scale_point(start), memory.recall("may_be_final")
        if memory.is_resumed:  # Scaling back could round an entry onto its bound.
            point = Point(scaled, memory.recall("scaled:x"), start.u)
        with closing(method.iterates(point, tol, memory)) as iterates:
            for given in iterates:
                iterate = given if was_final is None else replace(given, may_be_final=was_final)
                was_final = None
                memory.note({"start:x": model.start, "first:x": first, "scaled:x": iterate.point.x})
                memory.note({"may_be_final": iterate.may_be_final})
                yield judge, iterate, memory
                if _has_outgrown_units(iterate.point) and iterate.determines_state:
                    break
        x, u, memory = scaled.control(iterate.point.x), iterate.point.u, Memory()


def _has_outgrown_units(point: Point) -> bool:
    bounds = point.model.bounds
    return bounds.layout.max(bounds.sizes(point.x, bounds.is_free)) > _OUTGROWN


def _message(status: Status, residuals: Residuals, tol: float, cause: str) -> str:
    standing = (
        f"optimality {residuals.optimality:.1e} and infeasibility {residuals.infeasibility:.1e}, "
        f"for tol = {tol:g}"
    )
    return {
        Status.CONVERGED: f"The run converged, with {standing}.",
        Status.ITERATION_LIMIT: f"The run reached max_iterations, with {standing}. Allow more.",
        Status.STOPPED: f"The callback stopped the run, with {standing}.",
        Status.INTERRUPTED: (
            f"A signal ended the run, with {standing}. It is saved: go on with resume=True "
            "(--resume)."
        ),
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
