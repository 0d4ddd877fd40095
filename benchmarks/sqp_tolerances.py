"""What sqp gains by adapting the tolerances of its linear solves, on poisson_boltzmann."""

import warnings

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import poisson_boltzmann

TOLERANCES = (0.5, 1e-1, 1e-2, 1e-4, 1e-6, 1e-8)


def main() -> None:
    """Each cell is steps / all GMRES iterations. Both rows solve the same four systems."""
    runs = {
        name: [_solved(po.Sqp(linear_tol=tol, adaptive=adaptive)) for tol in TOLERANCES]
        for name, adaptive in (("Adaptive", True), ("Fixed", False))
    }
    table(
        ["`linear_tol`", *(f"{tol:g}" for tol in TOLERANCES)],
        ([name, *map(_cell, results)] for name, results in runs.items()),
    )
    verdict("the adaptive runs all converge", all(run.converged for run in runs["Adaptive"]))


def _solved(method: po.Sqp) -> po.Result:
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        return po.minimize(poisson_boltzmann.problem(), method, max_iterations=100, verbose=False)


def _cell(result: po.Result) -> str:
    figures = f"{result.iterations} / {result.counts['augmented_iterations']:,}"
    return figures if result.converged else f"{result.status.value} at {figures}"
