"""`minimize`: joins a problem, a method and the output."""

import os
import warnings
from collections.abc import Callable
from typing import Any, Never

from pdeopt.core.errors import ConvergenceWarning
from pdeopt.core.method import Method
from pdeopt.core.model import Model
from pdeopt.core.statement import Statement, restatement
from pdeopt.driver.result import Record, Result
from pdeopt.run.series import solve
from pdeopt.run.settings import Settings
from pdeopt.shape.free_shape import FreeShape
from pdeopt.shape.run import solve_shape


def minimize(
    problem: Statement[Any] | Model,
    method: str | Method[Any] = "auto",
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    start_from: str | os.PathLike[str] | None = None,
    callback: Callable[[Record], bool | None] | None = None,
    verbose: bool = True,
    **unknown: Never,
) -> Result:
    """Solve a problem, and leave the solution in its state and control. Collective.

    Failing to converge is no error: it gives a Result that says why, and a ConvergenceWarning.

    Args:
        problem: What to solve. The control's present values are the start. While they are those
            that it was made with, its `coarser` problem is solved first, and gives the start.
            A FreeShape is left with its part at the design.
        method: A name, or a method object that carries options.
        tol: The bound on the KKT residuals, which are scaled to be free of mesh and units. The
            default is 1e-6, unless the method has a looser one. The result says which it was.
        max_iterations: The most steps to take. The default depends on the method: 1,000 for most.
        output: A folder for checkpoints, results and the report. With one, SIGINT, SIGTERM
            and SIGUSR1 end the run after its present step, with the status INTERRUPTED.
        resume: Whether to go on from the checkpoint in that folder, if there is one.
        overwrite: Whether to replace a run that is in that folder.
        start_from: The folder of a run, on any mesh, whose design is to be the start. Its
            multipliers and its projection's sharpness come along where they fit.
        callback: Gets each iteration's record on every rank, while the state and control hold that
            iterate. It stops the run by returning True on any rank. It must not change the problem.
            It does not see the runs on coarser meshes.
        verbose: Whether rank 0 prints the iteration table.
        **unknown: Refused, with a list of the options.

    Raises:
        ProblemError: If the input cannot be right, another run is using the folder, or the
            callback changes the problem and does not stop the run.
        OSError: If the output cannot be written.
    """
    settings = Settings.of(
        tol=tol,
        max_iterations=max_iterations,
        output=output,
        resume=resume,
        overwrite=overwrite,
        start_from=start_from,
        callback=callback,
        verbose=verbose,
        **unknown,
    )
    if isinstance(problem, FreeShape):
        result = solve_shape(restatement(problem), method, settings)
    else:
        result = solve(problem, method, settings).result
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result
