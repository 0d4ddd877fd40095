"""`check`, and the check with which a run ends."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pdeopt.backend.ranks import failing_together
from pdeopt.core.checks.finer import Check
from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ProblemError, StateSolveError, located, together
from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.core.statement import Statement, compiled
from pdeopt.driver.convergence import Design
from pdeopt.fem.assembly import matrices_on_demand
from pdeopt.linalg.layout import Array
from pdeopt.run.check.analysis import analysed, solved
from pdeopt.run.check.carrying import carry_design, carry_states, require_alike
from pdeopt.run.check.comparison import Gain, compare

_WITHIN_BOUNDS = 1e-6  # As a share of the control's size.


def check(problem: Statement[Any], finer: Statement[Any] | Callable[[], Statement[Any]]) -> Check:
    """Analyse the design that a problem holds now once more, in a finer way. Collective.

    Both problems are left with that design and its state.

    Args:
        problem: A Problem, Scenarios or Coupled.
        finer: The same problem on a refined mesh or at a higher degree, or a function for it.

    Returns:
        The objective and each constraint's worst value in both analyses, and whether they hold.

    Raises:
        ProblemError: If the two are not the same problem, or the design is outside its bounds.
        StateSolveError: If either has no state for the design.
    """
    if not isinstance(problem, Statement):
        raise ProblemError(
            f"check takes a Problem, Scenarios or Coupled, not a {type(problem).__name__}."
        )
    source = compiled(problem)
    target = _finer(source, finer)
    point = solved(source)
    bounds = point.model.bounds
    outside = np.abs(bounds.project(point.x) - point.x)
    if bounds.layout.any(outside > _WITHIN_BOUNDS * bounds.units(point.x)):
        raise ProblemError("The control lies outside its bounds, so it is no design to check.")
    return _check(source, point, target)


def closing_check(
    problem: CompiledProblem,
    finer: Callable[[], object],
    model: Model,
    design: Design,
    start: Array | None,
) -> Check | None:
    """That of a run's last design, which is left in the model. A failure is a verdict. Collective.

    Args:
        problem: The run's.
        finer: The function that states it more finely.
        model: The run's.
        design: The design, with its state.
        start: The control that the run was given, from which the objective's gain counts.
            None if it lay on another mesh.

    Returns:
        None if there is no state, or the user's function gives no problem.
    """
    if design.u is None:
        return None
    try:
        with failing_together(problem.comm, lambda: None):
            if (given := _made(problem, finer)) is None:
                return None
            return _check(problem, Point(model, design.x, design.u), _finer(problem, given), start)
    except Exception as error:
        is_ours = isinstance(error, ProblemError | StateSolveError)
        reason = str(error) if is_ours else f"{type(error).__name__}: {error}".rstrip(": ")
        return Check.failed(design.objective, problem.comm.bcast(reason))
    finally:
        given = None
        gc.collect()  # Reference cycles in UFL would keep the finer mesh.
        model.keep(design.x, design.u)


def _made(problem: CompiledProblem, make: Callable[[], object]) -> object:
    with matrices_on_demand():
        return together(problem.comm, make)


def _finer(problem: CompiledProblem, given: object) -> CompiledProblem:
    if callable(given) and not isinstance(given, Statement):
        given = _made(problem, given)
    if not (isinstance(given, Statement) and type(compiled(given)) is type(problem)):
        raise ProblemError(
            "`finer` must give a problem of the same class as the one that is checked, "
            f"not a {type(given).__name__}."
        )
    require_alike(problem, finer := compiled(given))
    return finer


def _check(
    problem: CompiledProblem, point: Point, finer: CompiledProblem, start: Array | None = None
) -> Check:
    seen = analysed(problem, point)
    checked = analysed(finer, _solved_like(problem, finer), like=seen)
    if (checked.states, checked.entries) <= (seen.states, seen.entries):
        raise ProblemError(
            f"`finer` gives a problem with {checked.states:,} states for one with {seen.states:,}, "
            "which would check nothing. Refine its mesh, or raise its degree."
        )
    gain = None
    # The start is analysed only if the objective's rise could have taken most of the gain.
    if start is not None and (rise := checked.objective - seen.objective) > 0:
        point.model.keep(point.model.bounds.project(start), None)
        with suppress(StateSolveError):  # A start that has no state has no gain either.
            fall = solved(problem).objective - seen.objective
            if Gain(fall, fall - rise).is_lost(seen.objective):
                gain = Gain(fall, _solved_like(problem, finer).objective - checked.objective)
    return compare(seen, checked, gain)


def _solved_like(problem: CompiledProblem, finer: CompiledProblem) -> Point:
    """The finer problem's state at the design that the other holds."""
    carry_design(problem, finer)
    carry_states(problem, finer)
    with located("the finer analysis", StateSolveError):
        return solved(finer)
