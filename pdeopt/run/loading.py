"""`load`: a finished run's Result, and its design back in a problem."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.backend.fenicsx.spaces import array_of
from pdeopt.composite.coupling.variables import controls_of, states_of
from pdeopt.core.abilities.stages import set_stage
from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ProblemError, StateSolveError, on_root
from pdeopt.core.model import Model
from pdeopt.core.point import Point, solving_state
from pdeopt.core.statement import Restated, Statement, compiled, restatement
from pdeopt.driver.result import Result
from pdeopt.io.folder.designs import fit_design, read_design
from pdeopt.io.folder.finished import read_finished
from pdeopt.io.folder.order import Order, orders_of
from pdeopt.io.folder.orientations import fit_orientations, oriented_functions
from pdeopt.io.folder.solutions import Solution, spaces_of
from pdeopt.linalg.layout import Array
from pdeopt.run.check.analysis import solved
from pdeopt.run.last_stage import remember_stage


def load(folder: str | os.PathLike[str], problem: Statement[Any] | Model | None = None) -> Result:
    """Read the Result of a finished run from its folder. Nothing is written.

    With a problem it is collective. Without one, each rank that calls it reads the whole.

    Args:
        folder: The run's `output`.
        problem: One on the same mesh and in the same spaces, whose data and limits may differ. Its
            control gets the stored design exactly, and its state is solved. A FreeShape is stated
            on the run's last mesh.

    Returns:
        The Result as the run gave it. With a problem, `x` and `multipliers` hold this rank's
        entries. Without one, they hold those of all the run's ranks, end to end.

    Raises:
        ProblemError: If the run has not ended, its files are damaged or of a later format, or the
            problem has another mesh or space. The problem is then left as it was.
        StateSolveError: If the problem's data give the design no state. The control holds it.
    """
    if not isinstance(folder, str | os.PathLike):
        raise ProblemError(f"`folder` must be the path of a run's output, not {folder!r}.")
    path = Path(folder)
    if problem is None:
        return read_finished(path)[0]
    source = compiled(problem)
    result, solution = on_root(source.comm, lambda: read_finished(path))
    if solution is None or not isinstance(problem, Restated):
        return restored(source, result, solution, path)
    with restatement(problem).on_stored_mesh(read_design(path, source.comm), f"The run in {path}"):
        return restored(compiled(problem), result, solution, path)


def restored(
    problem: CompiledProblem, result: Result, solution: Solution | None, folder: Path
) -> Result:
    """Put a run's solution into a problem, and give its Result with this rank's entries."""
    if solution is None:
        raise ProblemError(f"The run in {folder} has no design. {result.message}")
    with _unchanged_by_errors(problem):
        model = problem.model()
        orders = orders_of(model)
        _require_same_spaces(problem, orders, solution, folder)

    set_stage(model, solution.stage)
    x = solution.vectors["x"][orders["x"].places]
    u = _guess(model, x, orders["u"], solution)
    try:
        if _reoriented(problem, model, x, u, solution):
            x = (model := problem.model()).start
            solved(problem)
        else:
            point = Point.solve(*problem.as_analysis(model, x, u))
            point.model.keep(point.x, point.u)
    except StateSolveError:
        model.keep(x, None)
        raise
    if solution.stage is not None:
        remember_stage(problem, solution.stage)
    if orders["c"].digest != solution.digests.get("c"):
        return replace(result, x=x)
    multipliers = solution.vectors["c"][orders["c"].places]
    return replace(result, x=x, multipliers=model.per_constraint(multipliers))


@contextmanager
def _unchanged_by_errors(problem: CompiledProblem) -> Iterator[None]:
    """Making the Model of coupled disciplines already solves them."""
    unknowns = (each for part in problem.parts() for each in (*controls_of(part), *states_of(part)))
    before = [(array, array.copy()) for array in map(array_of, unknowns)]
    try:
        yield
    except Exception:
        for array, values in before:
            array[...] = values
        raise


def _require_same_spaces(
    problem: CompiledProblem, orders: Mapping[str, Order], solution: Solution, folder: Path
) -> None:
    """Other scenarios or Integrals may change the vector u, if the states' spaces stay."""
    there, here, spaces = len(solution.vectors["x"]), orders["x"].layout.size, spaces_of(problem)
    if there != here:
        reason = f"the control has {there:,} entries there, and {here:,} here"
    elif orders["x"].digest != solution.digests["x"]:
        reason = "the control lies on another mesh or in another space"
    elif orders["u"].digest != solution.digests["u"] and not (spaces and spaces == solution.spaces):
        reason = "the state lies on another mesh or in another space"
    else:
        return
    raise ProblemError(
        f"The run in {folder} is not of this problem: {reason}. To begin a run at its design, "
        "interpolated to any mesh, use start_from (--start-from)."
    )


def _guess(model: Model, x: Array, order: Order, solution: Solution) -> Array:
    """The stored state. Entries that it lacks, such as a new scenario's, are solved for anew."""
    stored, tags = solution.vectors["u"], solution.state_tags
    if order.digest == solution.digests["u"]:
        return stored[order.places]
    assert tags is not None
    rising = np.argsort(tags)
    places = rising[np.searchsorted(tags[rising], order.shares).clip(max=len(tags) - 1)]
    is_known, fresh = tags[places] == order.shares, order.layout.zeros()
    if order.layout.any(~is_known):
        with suppress(StateSolveError), solving_state():
            fresh = model.solve_state(x, None)
    return np.where(is_known, stored[places], fresh)


def _reoriented(
    problem: CompiledProblem, model: Model, x: Array, u: Array, solution: Solution
) -> bool:
    """Put a point in the Functions, for the directions that the edges have on these ranks.

    Returns:
        Whether it differs from the one that the vectors give.
    """
    functions = oriented_functions(problem)
    model.keep(x, u)
    before = [each.x.array.copy() for each in functions]
    if solution.orientations:
        fit_orientations(problem, solution.orientations)
    elif functions and solution.ranks != problem.comm.size:
        fit_design(solution.design, problem.design(), problem.comm, "The stored run")
    pairs = zip(functions, before, strict=True)
    return model.bounds.layout.any(any((each.x.array != old).any() for each, old in pairs))
