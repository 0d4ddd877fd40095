"""The homotopy from products and solves alone: Meng's quadratic program and his filtered plate."""

import warnings

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import constructed_qp, filtered_plate

PUBLISHED_MASSES = {16: 10.08, 32: 10.25, 64: 10.40}


def main() -> None:
    """Count the work. Products include those that build the preconditioner."""
    rows, cuts = [], []
    for n in (100, 200, 300, 400, 500):
        with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
            plain, ours = (
                po.minimize(
                    constructed_qp.problem(n), po.Homotopy(preconditioner=name), verbose=False
                )
                for name in ("none", "lanczos")
            )
        if not (plain.converged and ours.converged):
            raise RuntimeError(f"There is nothing to compare at n = {n}: {plain}, {ours}")
        krylov, products = (
            [result.counts[name] for result in (plain, ours)]
            for name in ("krylov_iterations", "hessian_products")
        )
        cuts.append(krylov[0] / krylov[1])
        rows.append((n, *krylov, f"{cuts[-1]:.1f}", *products, f"{products[0] / products[1]:.1f}"))
    table(
        ["Variables", "Iterations: none", "lanczos", "Ratio", "Products: none", "lanczos", "Ratio"],
        rows,
    )
    verdict("Krylov iterations cut at least threefold", min(cuts) >= 3)

    results = {
        nx: po.minimize(filtered_plate.problem(nx), verbose=False) for nx in PUBLISHED_MASSES
    }
    table(
        ["Cells", "Mass", "Published", "Newton steps", "Final rank", "Linear solves"],
        [
            (
                nx * nx // 2,
                f"{r.objective:.3f}",
                f"{PUBLISHED_MASSES[nx]:.2f}",
                r.iterations,
                r.history[-1].details["rank"],
                f"{r.counts['linear_solves']:,}",
            )
            for nx, r in results.items()
        ],
    )
    is_met = all(
        r.converged and r.objective <= 1.01 * PUBLISHED_MASSES[nx] for nx, r in results.items()
    )
    verdict("the published masses within 1%, or lower", is_met)
