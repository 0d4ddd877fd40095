"""A shape run: the layout if there is one, and then the steps, from mesh to mesh."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pdeopt.core.checks.finer import Check
from pdeopt.core.errors import ProblemError
from pdeopt.core.method import Method
from pdeopt.core.model import Model
from pdeopt.core.records import Snapshot
from pdeopt.core.statement import compiled
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Tolerance
from pdeopt.driver.result import Result
from pdeopt.driver.state import METHOD, Totals
from pdeopt.io.files import LAYOUT, LAYOUT_TIMING
from pdeopt.io.folder.checkpoints import foreign, previewed
from pdeopt.io.folder.designs import read_design, within
from pdeopt.io.folder.run_folder import RunFolder, locked
from pdeopt.io.folder.signals import deferred_signals
from pdeopt.io.mesh.remeshing import refine
from pdeopt.run.check.checking import closing_check
from pdeopt.run.observer import Run
from pdeopt.run.series import USABLE, solve
from pdeopt.run.settings import Settings
from pdeopt.shape.body import Body
from pdeopt.shape.design import TASK, ShapeDesign
from pdeopt.shape.loop import Course
from pdeopt.shape.sqp import ShapeSqp

# One mesh differs from the next by more than the other methods' tolerance.
_TOL, _TOL_AT_POINTS = 1e-5, 1e-3


def solve_shape(shape: ShapeDesign, method: str | Method[Any], settings: Settings) -> Result:
    """Do what `minimize` says, but for its warning. Collective."""
    if method not in ("auto", ShapeSqp.name):
        name = getattr(method, "name", method)
        raise ProblemError(
            f"A FreeShape has a method of its own, and cannot take {name!r}. "
            "For another method, give `minimize` the Problem itself, or move it by a FreeForm."
        )
    comm, totals = shape.brief.comm, Totals()
    with deferred_signals(settings.output is not None) as is_signalled:
        if (stored := _checkpoint(shape, settings)) is not None:
            with shape.on_stored_mesh(stored, f"The checkpoint in {settings.output}"):
                return _optimized(shape, settings, totals, is_signalled)
        if (folder := settings.start_from) is not None:
            shape.start_from(read_design(folder, comm), f"The run in {folder}")
        elif shape.body is None:
            began, layout = time.perf_counter(), _laid_out(shape, settings)
            if layout.status not in USABLE:
                return replace(layout, message=f"The layout gives no part. {layout.message}")
            shape.fit()
            totals = Totals(timings={LAYOUT_TIMING: comm.bcast(time.perf_counter() - began)})
        return _optimized(shape, settings, totals, is_signalled)


def _checkpoint(shape: ShapeDesign, settings: Settings) -> dict[str, Any] | None:
    """The method's entries of the one to go on from, if there is one."""
    if not (settings.resume and isinstance(settings.output, str | os.PathLike)):
        return None
    if not (stored := previewed(Path(settings.output), shape.brief.comm, "method")):
        return None
    own = within(stored, METHOD)
    if stored["method"] != ShapeSqp.name:
        raise foreign(settings.output, f"the method is '{stored['method']}' there")
    if others := [name for name, value in shape.task.items() if own[TASK][name] != value]:
        raise foreign(settings.output, f"it differs in {others[0]}")
    return own


def _laid_out(shape: ShapeDesign, settings: Settings) -> Result:
    """Solve the density problem, with its own defaults and in a folder of its own."""
    assert shape.layout is not None
    comm, own = shape.brief.comm, Settings(verbose=settings.verbose)
    with ExitStack() as stack:
        if settings.output is not None:
            path = stack.enter_context(locked(settings.output, comm))
            # Or a resume would meet the checkpoint of an older run there.
            RunFolder(path, comm, overwrite=settings.overwrite, resume=settings.resume).claim()
            own = replace(
                own, output=path / LAYOUT, overwrite=settings.overwrite, resume=settings.resume
            )
        return solve(shape.layout, "auto", own).result


def _optimized(
    shape: ShapeDesign, settings: Settings, totals: Totals, is_signalled: Callable[[], bool]
) -> Result:
    course = Course(shape)
    default = Tolerance(_TOL_AT_POINTS if course.body.has_points else _TOL, ShapeSqp.name)
    tol = default if settings.tol is None else Tolerance(float(settings.tol))
    steps = ShapeSqp.max_iterations if settings.max_iterations is None else settings.max_iterations
    with closing(Run(course.body.problem, course.model, settings, is_signalled)) as run:
        earlier: Snapshot | None = run.open(course.method)
        run.announce(ShapeSqp.name, tol)
        # The ranks already fill the cores, and BLAS threads would only compete with them.
        with threadpool_limits(1 if shape.brief.comm.size > 1 else None), run.guarded():
            result, design = course.follow(run, tol, steps, earlier, totals)
            result, _ = run.finish(result, design, shape.described())
        if shape.checks:
            result = run.checked(result, partial(_check, course.body, course.model, design))
    course.body.settle()
    return result


def _check(body: Body, model: Model, design: Design) -> Check | None:
    """By the problem's own `finer`, or else on cells of half the size."""
    source = compiled(body.problem)
    finer = source.finer or (lambda: body.brief.stated(refine(body.part)))
    return closing_check(source, finer, model, design, None)
