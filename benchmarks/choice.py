"""Every method on every class of problem that it takes, against the choice of auto."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import ufl

import pdeopt as po
from benchmarks.common import SLIDES_EXAMPLES, table, verdict
from benchmarks.common.problems import inversion, semilinear
from pdeopt.methods.catalogue import METHODS
from pdeopt.models import (
    filtered_plate,
    laplace_dd,
    nozzle,
    pressure_plate,
    stress_sheet,
    stress_topology,
    topology,
)

PATIENCE = 3.0  # A method is stopped once it has taken so many times as long as auto's.
NOISE = 1.2
FREE = [name for name in SLIDES_EXAMPLES if name != "burgers"]  # It names its own method.


def _with_limited_state(n: int) -> po.Problem:
    forms = semilinear(n)
    return forms.problem(constraints=[po.Integral(forms.state**2 * ufl.dx) <= 0.5])


CLASSES: dict[str, dict[str, Callable[[], Any]]] = {
    "No limits": {f"`{name}`": import_module(f"pdeopt.models.{name}").problem for name in FREE},
    "Bounds": {
        "semilinear control": lambda: semilinear(96).problem(),
        "bounded inversion": lambda: inversion(48).problem(),
    },
    "A volume": {"`topology`": partial(topology.problem, nx=60)},
    "A layout with a limit in each cell": {
        "`stress_topology`": partial(stress_topology.problem, n=40, check=False)
    },
    "One limit on the state": {"semilinear control": partial(_with_limited_state, 64)},
    "A limit in each cell": {
        "`stress_sheet`": stress_sheet.problem,
        "`pressure_plate`": pressure_plate.problem,
    },
    "The same, from products": {"`filtered_plate`": filtered_plate.problem},
    "MDF": {
        "`nozzle`": partial(nozzle.problem, architecture="mdf"),
        "`laplace_dd`": partial(laplace_dd.problem, 2, 2, "mdf", "newton"),
    },
    "IDF": {"`nozzle`": nozzle.problem, "`laplace_dd`": laplace_dd.problem},
}


def main() -> None:
    """Each entry is a time over that of auto's choice, which is the median of three."""
    rows, best = [], {}
    for name, problems in CLASSES.items():
        ratios = []
        for label, build in problems.items():
            chosen, seconds, cells, of_problem = _compare(build)
            ratios.append(of_problem)
            rows.append([name, label, f"`{chosen}`, {seconds:.1f} s", *cells])
        means = np.exp(np.mean(np.log(ratios), axis=0))
        best[name] = list(METHODS)[np.argmin(means)], means.min()
    table(["Class", "Problem", "`auto`", *(f"`{name}`" for name in METHODS)], rows)
    table(
        ["Class", "Fastest in the geometric mean", "Over `auto`"],
        ([n, w, f"{m:.2f}"] for n, (w, m) in best.items()),
    )
    beaten = any(NOISE * mean < 1 for _, mean in best.values())
    verdict(f"no method beats auto on a class, by over {NOISE - 1:.0%}", not beaten)


def _compare(build: Callable[[], Any]) -> tuple[str, float, list[str], list[float]]:
    runs = [po.minimize(build(), verbose=False) for _ in range(3)]
    auto = sorted(runs, key=lambda run: run.seconds)[1]
    if not auto.converged:
        raise RuntimeError(auto.message)
    outcomes = [
        ("1", 1.0) if name == auto.method else _against(auto, build(), name) for name in METHODS
    ]
    return auto.method, auto.seconds, *map(list, zip(*outcomes, strict=True))


def _against(auto: po.Result, problem: Any, method: str) -> tuple[str, float]:
    try:
        with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
            result = po.minimize(
                problem,
                method,
                verbose=False,
                callback=lambda record: record.seconds > PATIENCE * auto.seconds,
            )
    except po.ProblemError:
        return "", np.inf
    if result.status is po.Status.STOPPED:
        return f"over {PATIENCE:g}", PATIENCE  # A lower bound, in the method's favour.
    if not result.converged:
        return "fails", np.inf
    ratio, floor = result.seconds / auto.seconds, 1e-9 * abs(auto.history[0].objective)
    if result.objective > auto.objective + 0.01 * abs(auto.objective) + floor:
        return f"{ratio:.1f}, higher", np.inf
    return f"{ratio:.1f}", ratio
