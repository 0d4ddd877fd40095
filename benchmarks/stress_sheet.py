"""The homotopy against Ipopt in the full space, on the same forms and to the same tolerance."""

import time
from functools import partial

import numpy as np

import pdeopt as po
from benchmarks.common import medians, table, verdict
from pdeopt.models import stress_sheet

PEERS = {
    "ipopt": po.Ipopt(),
    "ipopt, adaptive": po.Ipopt(options={"mu_strategy": "adaptive"}),
}


def main() -> None:
    """Solve at four sizes. The ratio is to the faster of Ipopt's two barrier strategies."""
    rows = [_compare(nx) for nx in (16, 32, 64, 128)]
    heading = ["nx", "Limits", "Mass", "Set-up", "homotopy", *PEERS, "Ratio"]
    table(heading, [(*row, f"{ratio:.2f}") for row, ratio in rows])
    verdict("at nx = 128, at least 3 times as fast as Ipopt", rows[-1][1] >= 3)


def _compare(nx: int) -> tuple[list[object], float]:
    began = time.perf_counter()
    problem = stress_sheet.problem(nx)
    set_up, start = time.perf_counter() - began, problem.control.x.array.copy()
    results: dict[str, po.Result] = {}

    def solve(name: str) -> None:
        problem.control.x.array[:] = start
        # Adaptive Ipopt can lose its way. It is dropped once it is far behind.
        patience = 30 * results["homotopy"].seconds if results else np.inf
        results[name] = po.minimize(
            problem, PEERS.get(name, name), verbose=False, callback=lambda r: r.seconds > patience
        )

    seconds = medians({name: partial(solve, name) for name in ("homotopy", *PEERS)}, rounds=5)
    ours = results["homotopy"]
    solved = [name for name in PEERS if results[name].converged]
    if not (ours.converged and solved):
        raise RuntimeError(f"There is nothing to compare at nx = {nx}: {results}")
    np.testing.assert_allclose([results[name].objective for name in solved], ours.objective, 1e-5)
    cells = [
        f"{seconds[name]:.2f} s, {result.iterations} steps" if result.converged else "not solved"
        for name, result in results.items()
    ]
    ratio = min(seconds[name] for name in solved) / seconds["homotopy"]
    return [nx, f"{nx * nx // 2:,}", f"{ours.objective:.5f}", f"{set_up:.2f} s", *cells], ratio
