"""A 3D step with GAMG on one rank and on two, at over 500,000 displacements."""

import json
import warnings

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import pdeopt as po
from benchmarks.common import on_ranks, table, verdict
from pdeopt.models import topology


def main() -> None:
    """The start's units and one step of tron, run once: later steps do the same kind of work."""
    runs = {count: on_ranks(count, __name__) for count in (1, 2)}
    np.testing.assert_allclose(runs[1]["objective"], runs[2]["objective"], 1e-6)
    parts = "assembly", "factorizations", "linear solves", "other"
    table(
        ["Ranks", "Seconds", "Assembly", "Multigrid set-up", "Solves", "Other"],
        ([count, *(f"{run[key]:.0f}" for key in ("all", *parts))] for count, run in runs.items()),
    )
    speed_up = runs[1]["all"] / runs[2]["all"]
    verdict(f"1.5 times as fast on two ranks ({speed_up:.2f})", speed_up >= 1.5)


def _measure() -> dict[str, float]:
    problem = topology.problem("box", nx=86, solver="gamg")
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        result = po.minimize(problem, "tron", max_iterations=1, verbose=False)
    return {"objective": result.objective, "all": result.seconds, **result.timings}


if __name__ == "__main__":
    with threadpool_limits(1):
        figures = _measure()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
