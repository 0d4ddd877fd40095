"""How the homotopy's steps, time and memory grow, up to 131,072 stress limits."""

import json
import resource
import sys
import warnings

import pdeopt as po
from benchmarks.common import on_ranks, table, verdict
from pdeopt.driver.result import Record
from pdeopt.linalg import stopwatch
from pdeopt.models import stress_sheet

PATIENCE = 1200.0  # Seconds, after which a run is stopped.


def main() -> None:
    """Each size has a process of its own, for the sake of its peak memory."""
    runs = {nx: on_ranks(1, __name__, nx) for nx in (128, 256, 512)}
    table(
        ["Limits", "Mass", "Steps", "Seconds", "One state factorization", "Peak memory"],
        (
            [
                f"{nx * nx // 2:,}",
                f"{mass:.5f}",
                steps if has_converged else f"stopped after {steps}",
                f"{took:.1f}",
                f"{one:.3f} s",
                f"{gb:.2f} GB",
            ]
            for nx, (mass, steps, took, one, gb, has_converged) in runs.items()
        ),
    )
    _, steps, took, one, gigabytes, converged = zip(*runs.values(), strict=True)
    excess = (took[-1] / took[0]) / (one[-1] / one[0])
    verdict("at most 35 Newton steps", all(converged) and max(steps) <= 35)
    verdict(
        f"time grows within twice as fast as a factorization's ({excess:.2f})",
        all(converged) and excess <= 2,
    )
    verdict("under 6 GB", max(gigabytes) < 6)


def _measure(nx: int) -> list[float]:
    problem = stress_sheet.problem(nx)
    factorization = _factorization(po.ReducedFunctional(problem))
    problem.control.x.array[:] = 20.0
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        result = po.minimize(problem, verbose=False, callback=_watch)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    return [
        result.objective,
        result.iterations,
        result.seconds,
        factorization,
        gigabytes,
        result.converged,
    ]


def _watch(record: Record) -> bool:
    print(f"step {record.iteration}: optimality {record.optimality:.1e}", file=sys.stderr)
    return record.seconds > PATIENCE


def _factorization(rf: po.ReducedFunctional) -> float:
    """The mean seconds of a numerical one, after the first has done the analysis."""
    rf(rf.start)
    before = stopwatch.readings()["factorizations"]
    for factor in (2, 3, 4):
        rf(factor * rf.start)
    return (stopwatch.readings()["factorizations"] - before) / 3


if __name__ == "__main__":
    print(json.dumps(_measure(int(sys.argv[1]))))
