"""A run on a problem, after those on its coarser meshes."""

import gc
import time
import warnings
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ConvergenceWarning, ProblemError, together
from pdeopt.core.method import Method
from pdeopt.core.model import Model
from pdeopt.core.schedule import COARSE_TOL, COARSEST_STEPS, REFINING_STEPS
from pdeopt.core.statement import Statement, compiled
from pdeopt.driver.choice import choose
from pdeopt.driver.ending import Tolerance
from pdeopt.driver.loop import drive
from pdeopt.driver.restarts import WarmStart
from pdeopt.driver.result import Result, Status
from pdeopt.driver.state import RunState, Totals
from pdeopt.io.files import COARSER_TIMING
from pdeopt.io.folder.checkpoints import previewed
from pdeopt.io.folder.signals import deferred_signals
from pdeopt.run.check.checking import closing_check
from pdeopt.run.handover import Handover, take_over
from pdeopt.run.last_stage import remembered_stage
from pdeopt.run.observer import Run
from pdeopt.run.settings import Settings

USABLE = Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED  # As the next run's start.


@dataclass(frozen=True)
class Outcome:
    """A Result, and what its run leaves to the next. It keeps no part of the problem alive.

    Attributes:
        result: The Result.
        estimates: For a run on the same problem.
        handover: For the run on the finer mesh, if there is one.
    """

    result: Result
    estimates: WarmStart = WarmStart()  # noqa: RUF009
    handover: Handover | None = None


def solve(
    problem: Statement[Any] | Model,
    method: str | Method[Any],
    settings: Settings,
    *,
    least_tol: float = 0.0,
    estimates: WarmStart | None = None,
    finer: Run | None = None,
) -> Outcome:
    """Do what `minimize` says, but for its warning. Collective.

    Args:
        problem: What to solve.
        method: As the user gives it.
        settings: The other options.
        least_tol: The tolerance, unless the settings or the method have a looser one.
        estimates: Those of the run before on this problem. With them no coarser mesh is used,
            and no check is made.
        finer: The run that this one is to give its start.
    """
    with deferred_signals(settings.output is not None) as is_signalled:
        source = compiled(problem)
        model = source.model()
        given_start = model.start
        chosen, title = _chosen(method, source, model, settings)
        tol = _tolerance(settings.tol, least_tol, chosen, model)
        steps = (
            chosen.max_iterations if settings.max_iterations is None else settings.max_iterations
        )
        with closing(Run(problem, model, settings, is_signalled, finer)) as run:
            earlier = run.open(chosen)
            start = _Start(replace(estimates or WarmStart(), stage=remembered_stage(source)))
            if earlier is not None:
                start = _Start(WarmStart(), RunState.of(earlier).totals)
            elif settings.start_from is not None:
                start = _Start(run.start_from(settings.start_from))
            elif estimates is None and source.coarser is not None:
                if source.has_own_start():
                    run.note("The control has been given a start, so no coarser mesh is used.")
                else:
                    coarse = replace(settings, tol=tol.value, max_iterations=steps)
                    start = _from_coarser(source, model, chosen, coarse, run)
            if start.coarser and start.coarser.status is Status.INTERRUPTED:
                return Outcome(run.not_begun(start.coarser, tol.value))
            if finer:
                is_refining = COARSER_TIMING in start.totals.timings
                steps = min(steps, REFINING_STEPS if is_refining else COARSEST_STEPS)
            run.announce(title, tol)

            # The ranks already fill the cores, and BLAS threads would only compete with them.
            with threadpool_limits(1 if source.comm.size > 1 else None), run.guarded():
                result, design = drive(
                    model,
                    chosen,
                    tol=tol,
                    max_iterations=steps,
                    observer=run.observe,
                    earlier=earlier,
                    warm=start.warm,
                    before=start.totals,
                )
                result, handover = run.finish(replace(result, coarser=start.coarser), design)
            if source.finer and not finer and estimates is None:
                check = partial(closing_check, source, source.finer, model, design, given_start)
                result = run.checked(result, check)
    return Outcome(result, WarmStart(design.multipliers, design.penalties), handover)


@dataclass(frozen=True)
class _Start:
    """What a run begins with besides its design, and the time and the run that it has taken."""

    warm: WarmStart
    totals: Totals = Totals()  # noqa: RUF009
    coarser: Result | None = None


def _chosen(
    wanted: str | Method[Any], source: CompiledProblem, model: Model, settings: Settings
) -> tuple[Method[Any], str]:
    """The method, and how to announce it. Collective."""
    if not (isinstance(wanted, str) and wanted == "auto"):
        return choose(wanted, model)
    chosen, title = choose(source.method, model)
    if source.method == "auto" and chosen.name == "mma" and settings.resume and settings.output:
        # Release 0.1.0 picked homotopy for a density, and its runs must still go on.
        stored = previewed(Path(settings.output), source.comm, "method").get("method")
        if stored == "homotopy":
            return choose(stored, model)[0], "auto goes on with homotopy, as the checkpoint does"
    return chosen, title


def _tolerance(given: float | None, least: float, method: Method[Any], model: Model) -> Tolerance:
    if given is None and (default := method.default_tol(model)) >= least:
        return Tolerance(default, method.name)
    return Tolerance(float(max(given or 0.0, least)))


def _from_coarser(
    problem: CompiledProblem, model: Model, method: Method[Any], settings: Settings, run: Run
) -> _Start:
    """Solve the coarser problem if there is one, and take its design as the model's start."""
    began = time.perf_counter()
    with run.guarded():
        coarser = _coarser(problem)
    if coarser is None:
        return _Start(WarmStart())
    building = time.perf_counter() - began
    # The callback reads this problem's Functions, which hold nothing of a coarser run.
    settings = replace(settings, output=run.coarser_folder, callback=None)
    outcome = solve(coarser, method, settings, least_tol=COARSE_TOL, finer=run)

    began, result, warm = time.perf_counter(), outcome.result, WarmStart()
    del coarser
    gc.collect()  # Reference cycles in UFL would keep its mesh.
    if result.status in USABLE:
        with run.guarded():
            stored = problem.comm.bcast(outcome.handover)
            warm = take_over(stored, problem, model, "The coarser problem")
    elif result.status is not Status.INTERRUPTED:
        message = f"The run on a coarser mesh has failed, and gives no start. {result.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    seconds = problem.comm.bcast(building + result.seconds + time.perf_counter() - began)
    return _Start(warm, Totals(timings={COARSER_TIMING: seconds}), result)


def _coarser(problem: CompiledProblem) -> Statement[Any] | None:
    """The problem that the user's function gives, checked."""
    assert problem.coarser is not None
    given = together(problem.comm, problem.coarser)
    if given is None:
        return None
    if not (isinstance(given, Statement) and type(compiled(given)) is type(problem)):
        raise ProblemError(
            "`coarser` must give None or a problem of the same class as the one that names it, "
            f"not a {type(given).__name__}."
        )
    if compiled(given).comm.size != problem.comm.size:
        raise ProblemError("`coarser` must give a problem on the same ranks.")
    theirs, ours = (each.sizes()["states"] for each in (compiled(given), problem))
    if theirs >= ours:
        raise ProblemError(
            f"`coarser` gives a problem with {theirs:,} states for one with {ours:,}, so the "
            "series would never end. It must give a smaller one, and None on the coarsest mesh."
        )
    return given
