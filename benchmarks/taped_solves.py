"""Time to a converged design with 66,049 bounded controls, against dolfinx-adjoint's optimizers."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace

import numpy as np

import pdeopt as po
from benchmarks.common import table, verdict
from benchmarks.common.problems import Forms, inversion, semilinear
from benchmarks.common.taped import Race, Taped, Test
from pdeopt.core.optimality import kkt_residuals
from pdeopt.core.point import Point
from pdeopt.core.statement import model_of
from pdeopt.core.verdict.scales import Scales
from pdeopt.linalg.layout import Array

N, TOL, TARGET = 256, 1e-6, 5
PATIENCE = 6  # A peer is stopped after so many times our time. Its ratio is then a lower bound.
PEERS = {  # On a coarse mesh, TAO's bntr was slower than bnls, and blmvm did not converge.
    "L-BFGS-B": Race.lbfgsb,
    "TAO, `bnls`": partial(Race.tao, kind="bnls"),
}


def main() -> None:
    """Each runs once. Ours has its defaults."""
    ratios: dict[str, list[float]] = {}
    rows = (row for build in (semilinear, inversion) for row in _compare(build, ratios))
    table(["Problem", "Solver", "Objective", "Gradients", "Products", "Seconds", "Ratio"], rows)
    for name, each in ratios.items():
        least = min(each, default=np.nan)
        verdict(f"{name}: {TARGET} times as fast as the best ({least:.1f})", least >= TARGET)


def _compare(build: Callable[..., Forms], ratios: dict[str, list[float]]) -> Iterator[list[object]]:
    name, problem = build.__name__, build(N).problem()
    model = model_of(problem)
    ours = po.minimize(problem, tol=TOL, verbose=False)
    if not ours.converged:
        raise RuntimeError(ours.message)
    counts = ours.counts["state_solves"], ours.counts["hessian_products"]
    yield [name, f"`{ours.method}`", f"{ours.objective:.6g}", *counts, f"{ours.seconds:.0f}", ""]

    test, ratios[name] = _our_test(model, ours.x), []
    for peer, run in PEERS.items():
        taped, patience = Taped(build, N), PATIENCE * ours.seconds
        taped.hessian(0 * ours.x, ours.x)  # This compiles its forms.
        run(race := Race(taped, test, patience, ours.history[0].objective))
        if race.converged:
            np.testing.assert_allclose(race.objective, ours.objective, 1e-4)
        ratio, is_late = race.seconds / ours.seconds, race.seconds > patience
        if race.converged or is_late:  # A peer that stalls proves nothing.
            ratios[name].append(ratio)
        ending = f"{ratio:.1f}" if race.converged else f"over {PATIENCE}" if is_late else "stalls"
        counts = taped.evaluations, taped.products
        yield [name, peer, f"{race.objective:.6g}", *counts, f"{race.seconds:.0f}", ending]


def _our_test(model: po.Model, optimum: Array) -> Test:
    """Our first-order test, in the units of the optimum. A peer is spared the Newton step."""
    nothing = np.zeros(0)
    units = Scales.at(Point.solve(model, optimum), nothing).units

    def test(x: Array, value: float, derivative: Array) -> bool:
        x = model.bounds.project(x)
        point = SimpleNamespace(model=model, x=x, objective=value, constraints=nothing)
        return kkt_residuals(point, nothing, units, derivative).meet(TOL)

    return test
