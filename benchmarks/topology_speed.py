"""Time to a design: rom against tron in 3D, and the linear Hessian against the exact one."""

import warnings

import numpy as np

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.driver.result import Record
from pdeopt.models import topology

HEADING = ["Method", "Objective", "Steps", "Factorizations", "Linear solves", "Seconds"]


def main() -> None:
    """Each run takes long enough to be timed once."""
    problem = topology.problem("box", nx=40)
    print(f"\nbox, with {len(problem.state[1].x.array):,} displacements:")
    tron, rom = (_solved(problem, method) for method in (po.Tron(), po.Rom()))
    table(HEADING, [_row(result.method, result) for result in (tron, rom)])
    is_fair = tron.converged and rom.converged and rom.objective <= 1.01 * tron.objective
    ratio = tron.seconds / rom.seconds
    verdict(f"rom at least twice as fast as tron ({ratio:.2f})", is_fair and ratio >= 2)

    problem = topology.problem("cantilever", formulation="paper")
    print("\ncantilever in the paper's formulation, to within 1% of the lower objective:")
    runs = {name: _solved(problem, po.Tron(hessian=name), 300) for name in ("exact", "linear")}
    goal = 1.01 * min(result.objective for result in runs.values())
    table(
        ["Hessian", "Last objective", "Converged", "Seconds for a step", "To the goal"],
        (
            [
                name,
                f"{result.objective:.5g}",
                result.converged,
                f"{result.seconds / result.iterations:.2f}",
                _arrival(result.history, goal),
            ]
            for name, result in runs.items()
        ),
    )


def _solved(problem: po.Problem, method: po.Tron | po.Rom, steps: int | None = None) -> po.Result:
    problem.control.x.array[:] = 0.3
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        return po.minimize(problem, method, max_iterations=steps, verbose=False)


def _row(name: str, result: po.Result) -> list[object]:
    counts = [result.counts[key] for key in ("factorizations", "linear_solves")]
    return [name, f"{result.objective:.5g}", result.iterations, *counts, f"{result.seconds:.0f}"]


def _arrival(history: list[Record], goal: float) -> str:
    reached = np.flatnonzero([record.objective <= goal for record in history])
    return f"{history[reached[0]].seconds:.1f} s, {reached[0]} steps" if len(reached) else "never"
