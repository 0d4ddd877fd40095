"""`continuation`: a series of runs, each from the design of the one before."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt.core.errors import ProblemError
from pdeopt.fem.assembly import is_among
from pdeopt.fem.problem import Problem
from pdeopt.fem.scenarios import Scenarios
from pdeopt.io.run_folder import RunFolder
from pdeopt.linalg.layout import Array
from pdeopt.methods.method import Method
from pdeopt.methods.result import Result, Status
from pdeopt.solve import check_settings, minimize


def continuation(
    problem: Problem | Scenarios,
    parameter: fem.Constant,
    values: Iterable[ArrayLike],
    method: str | Method = "auto",
    *,
    tol: float = 1e-6,
    stage_tol: float = 1e-3,
    **options: Any,
) -> list[Result]:
    """Solve for one value of a parameter after another, each from the last design. Collective.

    A stage that runs out of iterations or stalls still gives the next one its start. Any other
    ending short of convergence ends the series, with the parameter at that stage's value.

    Args:
        problem: What to solve.
        parameter: A Constant in its forms, such as a SIMP penalty.
        values: Those that it takes.
        method: As for `minimize`.
        tol: The tolerance of the last stage.
        stage_tol: That of the stages before it, unless `tol` is larger.
        **options: Those of `minimize`. Each stage has its own folder within `output`.

    Returns:
        The result of each stage that was run.

    Raises:
        ProblemError: If the input cannot be right.
    """
    stages = _stages(problem, parameter, values)
    check_settings(tol)
    check_settings(stage_tol)
    output, results = options.pop("output", None), []
    folders: list[Path | None] = [None] * len(stages)
    if output is not None:  # A folder that is refused must be so before the work.
        opened = partial(RunFolder, comm=problem._comm)
        root = opened(output, overwrite=True).path
        leave = {name: options.get(name, False) for name in ("overwrite", "resume")}
        stage_folders = [opened(root / f"stage-{n + 1}", **leave) for n in range(len(stages))]
        for later in stage_folders[1:]:  # A resume must not meet the stages of an older series.
            later.claim()
        folders = [each.path for each in stage_folders]
    for value, folder in zip(stages, folders, strict=True):
        parameter.value = value
        tolerance = tol if value is stages[-1] else max(tol, stage_tol)
        results.append(minimize(problem, method, tol=tolerance, output=folder, **options))
        options.pop("start_from", None)
        if results[-1].status not in (Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED):
            break
    return results


def _stages(problem: object, parameter: object, values: Any) -> list[Array]:
    if not isinstance(problem, Problem | Scenarios):
        raise ProblemError(
            f"continuation takes a Problem or Scenarios, not a {type(problem).__name__}."
        )
    if (
        not isinstance(parameter, fem.Constant)
        or not is_among(parameter.value, problem._system.data())
        or any(parameter is control for control in problem._system.controls.given)
    ):
        raise ProblemError(
            "The parameter must be a fem.Constant that appears in the problem, and is no control."
        )
    if isinstance(problem, Scenarios) and problem._sets(parameter.value):
        raise ProblemError("The parameter must not be one that the scenarios set.")
    try:
        stages = [np.full(parameter.ufl_shape, value, dtype=float) for value in values]
    except (TypeError, ValueError):
        stages = []
    if not (stages and np.isfinite(stages).all()):
        raise ProblemError(f"The values must be finite numbers, such as [1, 2, 3], not {values!r}.")
    return stages
