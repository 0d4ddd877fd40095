"""The cost of uncertain_source as the number of scenarios grows."""

from functools import partial

import pdeopt as po
from benchmarks.common import medians, table, verdict
from pdeopt.models import uncertain_source

COUNTS = (8, 16, 32, 64)


def main() -> None:
    """Linear growth is a level time for each scenario."""
    problems = {count: uncertain_source.problem(scenarios=count) for count in COUNTS}
    results: dict[int, po.Result] = {}
    tasks = {str(n): partial(_solve, problems[n], results) for n in COUNTS}
    seconds = medians(tasks, rounds=3)
    shares = {n: seconds[str(n)] / n / (seconds["8"] / 8) for n in COUNTS}
    table(
        ["Scenarios", "Objective", "Steps", "Linear solves", "Seconds", "For each"],
        (
            [
                n,
                f"{result.objective:.7g}",
                result.iterations,
                f"{result.counts['linear_solves']:,}",
                f"{seconds[str(n)]:.2f}",
                f"{shares[n]:.2f}",
            ]
            for n, result in results.items()
        ),
    )
    verdict(
        "each scenario costs at most 1.25 times what it does among 8",
        max(shares.values()) <= 1.25,
    )


def _solve(scenarios: po.Scenarios, results: dict[int, po.Result]) -> None:
    for function in (scenarios.problem.control, scenarios.problem.state):
        function.x.array[:] = 0.0
    results[len(scenarios)] = result = po.minimize(scenarios, "sqp", verbose=False)
    if not result.converged:
        raise RuntimeError(result.message)
