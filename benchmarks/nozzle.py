"""The cost of the elastic nozzle against the number of design variables, with a picture."""

import numpy as np
from matplotlib.figure import Figure

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict
from pdeopt.models import nozzle

VARIABLES = (10, 20, 30, 40)


def main() -> None:
    """Each cell is steps / linear solves / factorizations, of both disciplines together."""
    results = {
        architecture: [_solved(nozzle.problem(count, architecture)) for count in VARIABLES]
        for architecture in ("idf", "mdf")
    }
    table(
        ["Variables", *map(str, VARIABLES)],
        ([architecture, *map(_cell, runs)] for architecture, runs in results.items()),
    )
    solves = [result.counts["linear_solves"] for result in results["idf"]]
    growth = max(solves) / min(solves)
    verdict(f"IDF's linear solves within 1.5 times ({growth:.2f})", growth <= 1.5)
    _draw(results)


def _solved(problem: po.Coupled) -> po.Result:
    result = po.minimize(problem, verbose=False)
    if not result.converged:
        raise RuntimeError(result.message)
    return result


def _cell(result: po.Result) -> str:
    counts = result.counts
    return f"{result.iterations} / {counts['linear_solves']:,} / {counts['factorizations']}"


def _draw(results: dict[str, list[po.Result]]) -> None:
    figure = Figure(figsize=(12, 3), layout="constrained")
    shape, load, history = figure.subplots(1, 3)
    problem = nozzle.problem(architecture="mdf")
    (unloaded, pressure), (_, area) = (wall := problem.disciplines["wall"]).control, wall.state
    x = area.function_space.tabulate_dof_coordinates()[:, 0]
    order, start = np.argsort(x), po.ReducedFunctional(problem)
    start(start.start)
    for label in ("start", "optimum"):
        (line,) = shape.plot(x[order], area.x.array[order], label=label)
        shape.plot(x[order], unloaded.x.array[order], ":", color=line.get_color())
        load.plot(x[order], pressure.x.array[order] / 1e3, label=label)
        _solved(problem)
    for architecture, runs in results.items():
        errors = [max(record.optimality, record.infeasibility) for record in runs[1].history]
        history.semilogy(errors, "o-", label=architecture)
    shape.set(title="Area in m², dotted when unloaded", xlabel="x")
    load.set(title="Pressure in kPa", xlabel="x")
    history.set(title="KKT residual, with 20 variables", xlabel="step")
    for axis in (shape, load, history):
        axis.legend()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "nozzle.png", dpi=90)
