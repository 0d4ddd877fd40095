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
from pdeopt.core.method import DEFAULT_TOL, Method
from pdeopt.core.model import Model
from pdeopt.core.records import Snapshot
from pdeopt.core.statement import compiled
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Tolerance
from pdeopt.driver.result import Result, Status
from pdeopt.driver.state import METHOD, Totals
from pdeopt.io.files import LAYOUT, LAYOUT_TIMING
from pdeopt.io.folder.checkpoints import previewed
from pdeopt.io.folder.designs import read_design, within
from pdeopt.io.folder.run_folder import RunFolder, locked
from pdeopt.io.folder.signals import deferred_signals
from pdeopt.io.mesh.remeshing import refined
from pdeopt.io.mesh.whole import distributed
from pdeopt.run.check.checking import closing_check
from pdeopt.run.observer import Run
from pdeopt.run.series import USABLE, solve
from pdeopt.run.settings import Settings
from pdeopt.shape.body import Body
from pdeopt.shape.design import MESH, ShapeDesign
from pdeopt.shape.loop import Course
from pdeopt.shape.rounds import ROUND_TOL
from pdeopt.shape.sqp import ShapeSqp


def solve_shape(shape: ShapeDesign, method: str | Method[Any], settings: Settings) -> Result:
    """Do what `minimize` says, but for its warning. Collective."""
    if method not in ("auto", ShapeSqp.name):
        raise ProblemError(
            f"A FreeShape has a method of its own, and cannot take {getattr(method, 'name', method)!r}. "
            "For another method, give `minimize` the Problem itself, or move it by a FreeForm."
        )
    with deferred_signals(settings.output is not None) as is_signalled:
        totals = Totals()
        if not (_resumes(shape, settings) or _starts_from(shape, settings) or shape.body):
            began, layout = time.perf_counter(), _laid_out(shape, settings)
            if layout.status not in USABLE:
                return replace(layout, message=f"The layout gives no part. {layout.message}")
            shape.fit()
            totals = Totals(timings={LAYOUT_TIMING: shape.brief.comm.bcast(time.perf_counter() - began)})
        return _optimized(shape, settings, totals, is_signalled)


def _resumes(shape: ShapeDesign, settings: Settings) -> bool:
    """State the problem on the mesh of the checkpoint to go on from, if there is one."""
    if not (settings.resume and isinstance(settings.output, str | os.PathLike)):
        return False
    folder = Path(settings.output)
    if stored := previewed(folder, shape.brief.comm, "method"):
        sized = shape.stored_mesh(within(stored, METHOD), f"The checkpoint in {folder}")
        shape.body = Body(shape.brief, sized)
    return bool(stored)


def _starts_from(shape: ShapeDesign, settings: Settings) -> bool:
    """State it on the part that another run has left, if one is named."""
    if (folder := settings.start_from) is None:
        return False
    if not isinstance(folder, str | os.PathLike):
        raise ProblemError(f"`start_from` must be the path of a folder, not {folder!r}.")
    stored = read_design(Path(folder), shape.brief.comm)
    sized = shape.stored_mesh(stored, f"The run in {folder}")
    shape.body = Body(shape.brief, sized.moved_to(stored[MESH + "moved"]))
    for number, part in enumerate(shape.body.forms.design()):
        if not hasattr(part, "function_space") and f"{number}.nodes" not in stored:
            part[...] = stored.get(f"{number}.values", part)
    return True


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
    default = Tolerance(ROUND_TOL if course.body.has_points else DEFAULT_TOL, ShapeSqp.name)
    tol = default if settings.tol is None else Tolerance(float(settings.tol))
    steps = ShapeSqp.max_iterations if settings.max_iterations is None else settings.max_iterations
    with closing(Run(course.body.problem, course.model, settings, is_signalled)) as run:
        earlier: Snapshot | None = run.open(course.method)
        run.announce(ShapeSqp.name, tol)
        # The ranks already fill the cores, and BLAS threads would only compete with them.
        with threadpool_limits(1 if shape.brief.comm.size > 1 else None), run.guarded():
            result, design = course.follow(run, tol, steps, earlier, totals)
            stored = course.body.sized.described() | {"moved": course.body.moved().mesh.x}
            result, _ = run.finish(result, design, {MESH + k: v for k, v in stored.items()})
        if shape.checks:
            result = run.checked(result, partial(_check, course.body, course.model, design))
    return result


def _check(body: Body, model: Model, design: Design) -> Check | None:
    """By the problem's own `finer`, or else on cells of half the size."""
    source, brief = compiled(body.problem), body.brief
    finer = source.finer or (lambda: brief.stated(distributed(refined(body.sized.mesh), brief.comm)))
    return closing_check(source, finer, model, design, None)
