"""The box with GAMG on two ranks, at over 500,000 displacements: its peak memory."""

import json
import resource
import warnings

from mpi4py import MPI

import pdeopt as po
from benchmarks.common import on_ranks, verdict
from pdeopt.models import topology


def main() -> None:
    """Run this file under mpiexec."""
    unknowns, gigabytes = on_ranks(2, __name__)
    claim = f"{unknowns:,} displacements within 8 GB (the ranks' peaks sum to {gigabytes:.1f})"
    verdict(claim, unknowns >= 500_000 and gigabytes <= 8)


def _run(steps: int = 5) -> None:
    """A few steps, since later ones hold the same objects."""
    problem = topology.problem("box", nx=86, solver="gamg")
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        po.minimize(problem, "tron", max_iterations=steps, verbose=False)
    unknowns = 3 * problem.state[1].function_space.dofmap.index_map.size_global
    gigabytes = MPI.COMM_WORLD.allreduce(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([unknowns, gigabytes]))


if __name__ == "__main__":
    _run()
