"""The homotopy against Ipopt on the explicit reduced Jacobian, at 2,048 stress limits."""

import statistics

import numpy as np

import pdeopt as po
from benchmarks.common import table, verdict
from benchmarks.common.reduced_ipopt import ReducedIpopt
from pdeopt.models import stress_sheet

TOL, PATIENCE = 1e-6, 400.0


def main() -> None:
    """The peer runs once, between our runs."""
    ours = [_solve() for _ in range(3)]
    peer = ReducedIpopt(stress_sheet.problem(64), TOL, PATIENCE).run()
    ours += [_solve() for _ in range(3)]
    if not (ours[0].converged and (peer.converged or peer.seconds > PATIENCE)):
        raise RuntimeError(f"There is nothing to compare: {ours[0].message} Ipopt: {peer}")
    # A peer that ran out of time must at least have been on its way to the same optimum.
    np.testing.assert_allclose(peer.objective, ours[0].objective, 1e-5 if peer.converged else 1e-2)
    seconds, solves = statistics.median(r.seconds for r in ours), ours[0].counts["linear_solves"]
    name = "Ipopt" if peer.converged else "Ipopt, stopped"
    table(
        ["Solver", "Mass", "Steps", "Linear solves", "Seconds"],
        [
            [
                "`homotopy`",
                f"{ours[0].objective:.5f}",
                ours[0].iterations,
                solves,
                f"{seconds:.2f}",
            ],
            [
                name,
                f"{peer.objective:.5f}",
                peer.iterations,
                f"{peer.solves:,}",
                round(peer.seconds),
            ],
        ],
    )
    ratio = peer.seconds / seconds
    verdict(f"100 times as fast ({ratio:.0f})", ratio >= 100)


def _solve() -> po.Result:
    return po.minimize(stress_sheet.problem(64), tol=TOL, verbose=False)
