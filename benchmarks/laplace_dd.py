"""Subdomain solves of IDF against MDF, and what FLECS does without the IDF preconditioner."""

import warnings
from collections.abc import Iterator

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import laplace_dd

PARTITIONS = ((1, 2), (2, 2), (3, 2), (2, 3), (3, 3), (4, 3))
RUNS = (("idf", "newton"), ("mdf", "jacobi"), ("mdf", "newton"))


def main() -> None:
    """Only counts are compared, so the machine need not be idle."""
    methods = {
        "IDF, with GCROT": po.Rsnk(),
        "IDF, with GMRES": po.Rsnk(nested="gmres"),
        "none": po.Rsnk(preconditioner="none"),
        "none, at most 20 iterations": po.Rsnk(preconditioner="none", subspace=20),
    }
    table(
        ["Preconditioner on 2 x 2", "Status", "Objective", "Steps", "Most iterations", "Solves"],
        (_preconditioned(name, method) for name, method in methods.items()),
    )

    results: list[list[po.Result]] = []
    heading = ["Partition", "Couplings", "Objective", "IDF", "MDF, Jacobi", "Ratio", "MDF, Newton"]
    table(heading, _rows(results))
    gap = max(abs(idf.objective / mdf.objective - 1) for idf, *mdfs in results for mdf in mdfs)
    verdict(f"the same objective (they differ by up to {gap:.0e})", gap < 1e-4)
    is_met = all(5 * _solves(idf) <= _solves(jacobi) for idf, jacobi, _ in results)
    verdict("5 times fewer solves than Jacobi", is_met)


def _preconditioned(name: str, method: po.Rsnk) -> list[object]:
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        result = po.minimize(laplace_dd.problem(), method, max_iterations=50, verbose=False)
    most = max(record.details["krylov"] for record in result.history)
    figures = f"{result.objective:.6g}", result.iterations, most, f"{_solves(result):,}"
    return [name, result.status.value, *figures]


def _rows(results: list[list[po.Result]]) -> Iterator[list[object]]:
    for nx, ny in PARTITIONS:
        runs = [po.minimize(laplace_dd.problem(nx, ny, *run), verbose=False) for run in RUNS]
        if not all(result.converged for result in runs):
            raise RuntimeError([result.message for result in runs])
        results.append(runs)
        idf, jacobi, newton = map(_solves, runs)
        solves = f"{idf:,}", f"{jacobi:,}", f"{jacobi / idf:.0f}", f"{newton:,}"
        yield [f"{nx} x {ny}", len(runs[0].x) - 13 * ny, f"{runs[0].objective:.6g}", *solves]


def _solves(result: po.Result) -> int:
    return result.counts["linear_solves"]
