"""Geometric multigrid against GAMG, in steps of mma on the solid L-bracket."""

import time
import warnings
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np

import pdeopt as po
from benchmarks.common import OUTPUT, table
from pdeopt.backend.petsc.ksp import Ksp
from pdeopt.models import stress_topology

SIZES, COARSE = (60, 100), 40
SETTLING, STEPS = 3, 6  # The first steps set up the solvers, and have no solutions to start from.
LAYOUT = OUTPUT / "multigrid"


@dataclass(frozen=True)
class Step:
    """The mean cost of one."""

    seconds: float
    iterations: float
    setups: float
    objective: float


def main() -> None:
    """Both go on from one coarse layout, since the contrast decides the iterations."""
    warnings.simplefilter("ignore", po.ConvergenceWarning)
    coarse = stress_topology.problem("solid", COARSE, check=False)
    po.minimize(coarse, "mma", max_iterations=150, output=LAYOUT, overwrite=True, verbose=False)
    rows = (
        [
            n,
            kind,
            f"{step.seconds:.1f} s",
            f"{step.iterations:.0f}",
            f"{step.setups:.2f}",
            f"{step.objective:.4f}",
        ]
        for n in SIZES
        for kind in ("mg", "gamg")
        for step in [mean_step(n, {"ksp_type": "cg", "pc_type": kind})]
    )
    table(["n", "Preconditioner", "A step", "Its iterations", "Its setups", "Volume"], rows)


def mean_step(n: int, options: dict[str, object]) -> Step:
    """The iterations and the setups are those for the displacement and its adjoint."""
    problem = stress_topology.problem("solid", n, check=False)
    problem.petsc_options = [stress_topology.SOLVERS["solid"][0], options]
    unknowns, solve, set_up = len(problem.state[1].x.array), Ksp.solve, Ksp.set_up
    method, work, readings = po.Mma(newton=False), [0, 0], []

    def counted_solve(ksp: Ksp, rhs: Any, **how: Any) -> Any:
        answer = solve(ksp, rhs, **how)
        work[0] += ksp.iterations * (len(rhs) == unknowns)
        return answer

    def counted_set_up(ksp: Ksp, entries: Any, *, keep: bool = False) -> bool:
        work[1] += not keep  # The filter's matrix is set up once, before the steps that count.
        return set_up(ksp, entries, keep=keep)

    def read(_: object) -> bool:
        readings.append([time.process_time(), *work])
        return len(readings) > SETTLING + STEPS

    with patch.multiple(Ksp, solve=counted_solve, set_up=counted_set_up):
        result = po.minimize(problem, method, start_from=LAYOUT, callback=read, verbose=False)
    seconds, iterations, setups = np.diff(readings[SETTLING:], axis=0).mean(axis=0)
    return Step(seconds, iterations, setups, result.objective)
