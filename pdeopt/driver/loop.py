"""The one loop that runs every method."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Method, Stalled
from pdeopt.core.model import Model
from pdeopt.core.records import Snapshot
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Ending, Tolerance
from pdeopt.driver.log import Log
from pdeopt.driver.restarts import Restarts, WarmStart
from pdeopt.driver.result import Record, Result, Status
from pdeopt.driver.state import Totals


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


def drive(
    model: Model,
    method: Method[Any],
    *,
    tol: Tolerance,
    max_iterations: int,
    observer: Callable[[Observation], Status | None],
    earlier: Snapshot | None = None,
    warm: WarmStart | None = None,
    before: Totals | None = None,
) -> tuple[Result, Design]:
    """Minimise, and leave the last accepted point in the model. Collective.

    Args:
        model: The problem.
        method: The method.
        tol: The bound on the scaled KKT residuals.
        max_iterations: The most steps to take, with those of an earlier run.
        observer: Sees each iteration, and stops the run by returning a status on every rank.
        earlier: The snapshot of a run to go on with.
        warm: What another run has left for this one to begin with.
        before: The work so far: that in `earlier`, or the time that coarser meshes have taken.

    Returns:
        The result, and its design with the state and the multipliers.
    """
    log = Log(model, before or Totals())
    restarts = Restarts(model, method, tol.value, earlier, warm or WarmStart())
    history, is_first, ending = log.history, True, Ending(Status.STALLED)
    try:
        with closing(restarts.designs()) as designs:
            for design, details in designs:
                if not (is_first and history):  # A resumed run's first iterate has its record.
                    log.add(design, details)
                is_first = False
                model.keep(design.x, design.u)
                seen = Observation(history[-1], design, lambda: restarts.snapshot(log.totals))
                stopped = observer(seen)
                limit = Status.ITERATION_LIMIT if len(history) > max_iterations else None
                if status := design.verdict or stopped or limit:
                    ending = Ending(status)
                    break
    except (Stalled, StateSolveError) as reason:
        ending = restarts.ending(reason)

    design = restarts.last_design()
    ending = Ending(design.verdict) if design.verdict else ending
    model.keep(design.x, design.u)
    return log.result(design, ending, method.name, tol), design
