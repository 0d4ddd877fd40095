"""The box with GAMG on two ranks, at over 500,000 displacements: its peak memory."""

import resource
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import pdeopt as po
from benchmarks.common import verdict
from pdeopt.models import topology


def main() -> None:
    """Run this file under mpiexec."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    subprocess.run([mpiexec, "-n", "2", sys.executable, "-m", __name__], check=True)


def _run(steps: int = 5) -> None:
    """A few steps, since later ones hold the same objects."""
    problem = topology.problem("box", nx=86, solver="gamg")
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        po.minimize(problem, "tron", max_iterations=steps)
    unknowns = 3 * problem.state[1].function_space.dofmap.index_map.size_global
    gigabytes = MPI.COMM_WORLD.allreduce(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    )
    if MPI.COMM_WORLD.rank == 0:
        claim = f"{unknowns:,} displacements within 8 GB (the ranks' peaks sum to {gigabytes:.1f})"
        verdict(claim, unknowns >= 500_000 and gigabytes <= 8)


if __name__ == "__main__":
    _run()
