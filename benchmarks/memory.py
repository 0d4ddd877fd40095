"""Resident memory over many derivatives, and over many whole solves, in one process."""

import ctypes
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import poisson_boltzmann, stress_sheet

MOST_GROWTH = 0.03


def main() -> None:
    """The first quarter of each series fills the caches. Run it under mpiexec too."""
    rf = po.ReducedFunctional(stress_sheet.problem(128))
    series: dict[str, tuple[Callable[[int], object], int]] = {
        "gradient and Hessian calls": (partial(_differentiate, rf), 300),
        "solves of `stress_sheet`": (lambda _: _solve(stress_sheet.problem(64)), 20),
        "solves of a nonlinear state": (lambda _: _solve(poisson_boltzmann.problem(), "tron"), 20),
    }
    rows, growths = [], []
    for name, (task, count) in series.items():
        sizes = [(task(n), _megabytes())[1] for n in range(count)]
        quarter = count // 4
        early, late = max(sizes[quarter : 2 * quarter]), max(sizes[-quarter:])
        growths.append(late / early - 1)
        rows.append([f"{count} {name}", f"{early:.0f} MB", f"{late:.0f} MB", f"{growths[-1]:.1%}"])
    if MPI.COMM_WORLD.rank == 0:
        table(["Series", "Peak of the second quarter", "Of the last", "Growth"], rows)
        verdict(f"memory is level, to {MOST_GROWTH:.0%}", max(growths) <= MOST_GROWTH)


def _differentiate(rf: po.ReducedFunctional, n: int) -> None:
    x = rf.start * (1 - 1e-3 * n)
    rf.hessian(x, rf.derivative(x))


def _solve(problem: po.Problem, method: str = "auto") -> None:
    with tempfile.TemporaryDirectory() as folder:
        po.minimize(problem, method, output=MPI.COMM_WORLD.bcast(folder), verbose=False)
        MPI.COMM_WORLD.Barrier()


def _megabytes() -> float:
    ctypes.CDLL(None).malloc_trim(0)  # Or the allocator keeps a varying share of freed pages.
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return MPI.COMM_WORLD.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
