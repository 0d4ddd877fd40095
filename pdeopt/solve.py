"""`minimize`: joins a problem, a method and the output."""

import os
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import Never

import numpy as np
from threadpoolctl import threadpool_limits

from pdeopt.core.errors import ConvergenceWarning, ProblemError, together
from pdeopt.core.model import Model, ModelSource
from pdeopt.core.own_model import model_of
from pdeopt.io.run_folder import RunFolder
from pdeopt.io.table import Table
from pdeopt.methods import driver
from pdeopt.methods.catalogue import choose
from pdeopt.methods.method import Method
from pdeopt.methods.result import Record, Result


def minimize(
    problem: ModelSource | Model,
    method: str | Method = "auto",
    *,
    tol: float = 1e-6,
    max_iterations: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[Record], bool | None] | None = None,
    verbose: bool = True,
    **unknown: Never,
) -> Result:
    """Solve a problem, and leave the solution in its state and control. Collective.

    Failing to converge is no error: it gives a Result that says why, and a ConvergenceWarning.

    Args:
        problem: What to solve. The control's present values are the start.
        method: A name, or a method object that carries options.
        tol: The bound on the KKT residuals, which are scaled to be free of mesh and units.
        max_iterations: The most steps to take. The default depends on the method: 1,000 for most.
        output: A folder for result.json, history.csv, the fields and the pictures.
        resume: Must be False, since runs write no checkpoints.
        overwrite: Whether to replace a run that is in that folder.
        callback: Gets each iteration's record on every rank, while the state and control hold that
            iterate. It stops the run by returning True on any rank.
        verbose: Whether rank 0 prints the iteration table.
        **unknown: Refused, with a list of the options.

    Raises:
        ProblemError: If the input cannot be right.
    """
    for name in unknown:
        known = ", ".join(minimize.__kwdefaults__ or ())
        raise ProblemError(
            f"minimize has no option '{name}'. Its options are: {known}. "
            "A method's own options go to its object, as in Homotopy(initial_nu=0.1)."
        )
    if resume:
        raise ProblemError(
            "There is no checkpoint to resume from. To go on with a design, leave it in the "
            "control and call minimize again."
        )
    model = model_of(problem)
    if isinstance(problem, ModelSource) and isinstance(method, str) and method == "auto":
        method = problem._method
    chosen, announcement = choose(method, model)
    max_iterations = chosen.max_iterations if max_iterations is None else max_iterations
    check_settings(tol, max_iterations, callback)
    layout = model.bounds.layout
    folder = None if output is None else RunFolder(output, layout.comm, overwrite=overwrite)
    sizes = {"controls": layout.size, "constraints": model.limits.layout.size}
    title = f"{announcement}: {sizes['controls']:,} controls, {sizes['constraints']:,} constraints"
    table = Table(title) if verbose and layout.comm.rank == 0 else None

    def observer(record: Record) -> bool:
        if table:
            table.row(record)
        return callback is not None and layout.any(
            together(layout.comm, lambda: bool(callback(record)))
        )

    # The ranks already fill the cores, and BLAS threads on top of them would only compete.
    with threadpool_limits(1 if layout.comm.size > 1 else None):
        result = driver.run(
            model, chosen, tol=tol, max_iterations=max_iterations, observer=observer
        )

    if table:
        table.verdict(result)
    if folder:
        facts = {"tol": float(tol), "ranks": layout.comm.size, "sizes": sizes}
        fields = None
        if isinstance(problem, ModelSource):
            sizes |= problem._sizes()
            fields = problem._fields(result.multipliers) if result.history else None
        folder.write(result, facts, fields)
        if table:
            table.note(f"The results are in {folder.path}.")
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def check_settings(tol: object, max_iterations: object = 0, callback: object = None) -> None:
    """Raise ProblemError unless these suit `minimize`."""
    if not (isinstance(tol, Real) and 0 < float(tol) < np.inf):
        raise ProblemError(f"tol must be a positive number, such as 1e-6, not {tol!r}.")
    if not (isinstance(max_iterations, Integral) and int(max_iterations) >= 0):
        raise ProblemError(f"max_iterations must be a whole number >= 0, not {max_iterations!r}.")
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback must be a function of one record, not {callback!r}.")
