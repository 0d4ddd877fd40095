"""Linear solves on the pressure plate: auglag against Ipopt on the explicit reduced Jacobian."""

import pdeopt as po
from benchmarks.common import table, verdict
from benchmarks.common.reduced_ipopt import ReducedIpopt, Run
from pdeopt.methods.auglag import AugLag
from pdeopt.models import pressure_plate

TOL = 1e-5  # That of Arreckx et al.
PATIENCE = 300.0  # The seconds after which a solver is stopped. Its count is then a lower bound.
HESSIANS = {20: ("exact", "lbfgs", "lsr1", "split", "broyden"), 40: ("exact", "broyden")}


def main() -> None:
    """Count every solve with the stiffness matrix, those for the state included."""
    runs: dict[tuple[int, str], Run] = {}
    for n, hessians in HESSIANS.items():
        runs[n, "ipopt"] = ReducedIpopt(pressure_plate.problem(n=n), TOL, PATIENCE).run()
        for hessian in hessians:
            runs[n, hessian] = _auglag(n, hessian)
    rows = (
        [
            f"{n * n:,}",
            name,
            f"{run.objective:.6f}" if run.converged else "stopped",
            run.iterations,
            f"{run.solves:,}",
            _ratio(runs[n, "ipopt"], run),
            f"{run.seconds:.0f} s",
        ]
        for (n, name), run in runs.items()
    )
    table(["Limits", "Solver", "Objective", "Steps", "Solves", "Times fewer", "Time"], rows)
    peer, ours = runs[40, "ipopt"], runs[40, "broyden"]
    # A peer that ran out of time would have needed more. One that failed proves nothing.
    is_fair = (
        ours.objective <= 1.005 * peer.objective if peer.converged else peer.seconds > PATIENCE
    )
    verdict(
        "at 1,600 limits, adjoint Broyden needs at least 5 times fewer solves than Ipopt",
        ours.converged and is_fair and peer.solves >= 5 * ours.solves,
    )


def _ratio(peer: Run, run: Run) -> str:
    if not run.converged:
        return ""
    return f"{'' if peer.converged else 'over '}{peer.solves / run.solves:.1f}"


def _auglag(n: int, hessian: str) -> Run:
    method = AugLag(hessian=hessian)
    result = po.minimize(
        pressure_plate.problem(n=n),
        method,
        tol=TOL,
        verbose=False,
        callback=lambda record: record.seconds > PATIENCE,
    )
    solves = result.counts["linear_solves"]
    return Run(result.converged, result.objective, result.iterations, solves, result.seconds)
