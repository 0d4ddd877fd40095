"""The 2D trusses: tron against optimality criteria, and rom against tron for several snapshots."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict
from pdeopt.linalg.layout import Array
from pdeopt.models import topology

CASES = ("mbb", "michell", "cantilever")
SNAPSHOTS = (5, 10, 15, 20)
VOLUME = 0.3


def main() -> None:
    """Only counts are compared, so the machine need not be idle."""
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.3), width_ratios=(2, 1, 1), layout="tight")
    results: dict[str, list[po.Result]] = {}
    for case, axis in zip(CASES, axes, strict=True):
        problem = topology.problem(case)
        results[case] = [_solved(problem, po.Tron())]
        _draw(axis, problem, f"{case}: {results[case][0].objective:.2f}")
        results[case] += [_solved(problem, po.Rom(snapshots=count)) for count in SNAPSHOTS]
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "trusses.png", dpi=90)

    heading = ["Case", "tron", *(f"rom, {count} snapshots" for count in SNAPSHOTS)]
    table(heading, ([case, *map(_cell, runs)] for case, runs in results.items()))
    pairs = [(tron, rom) for tron, *roms in results.values() for rom in roms]
    verdict(
        "rom within 1% of tron, or below it",
        all(rom.objective <= 1.01 * tron.objective for tron, rom in pairs),
    )
    verdict(
        "rom with at most half of tron's factorizations",
        all(2 * r.counts["factorizations"] <= t.counts["factorizations"] for t, r in pairs),
    )

    compliance, factorizations = optimality_criteria(topology.problem("mbb"))
    print(f"\nOptimality criteria on mbb: {compliance:.2f}, {factorizations} factorizations.")
    verdict("tron within 1% of that, or below it", results["mbb"][0].objective <= 1.01 * compliance)


def optimality_criteria(problem: po.Problem) -> tuple[float, int]:
    """The usual fixed point: a move limit of 0.2, a damping of ½, and an end at changes of 0.01."""
    compliance = po.ReducedFunctional(problem)
    x, change = compliance.start, np.inf
    while change > 0.01 and compliance.counts["factorizations"] < 2000:
        updated = _update(x, np.maximum(-compliance.derivative(x), 0))
        x, change = updated, np.abs(updated - x).max()
    return compliance(x), compliance.counts["factorizations"]


def _update(x: Array, gain: Array) -> Array:
    def at_price(logarithm: float) -> Array:
        return np.clip(x * np.sqrt(gain / np.exp(logarithm)), x - 0.2, x + 0.2).clip(0, 1)

    return at_price(scipy.optimize.brentq(lambda t: at_price(t).mean() - VOLUME, -50, 50))


def _solved(problem: po.Problem, method: po.Tron | po.Rom) -> po.Result:
    problem.control.x.array[:] = VOLUME
    result = po.minimize(problem, method, verbose=False)
    if not (result.converged and abs(result.x.mean() / VOLUME - 1) < 0.01):
        raise RuntimeError(f"{result.message} The volume is {result.x.mean()}.")
    return result


def _cell(result: po.Result) -> str:
    return f"{result.objective:.5g} / {result.counts['factorizations']}"


def _draw(axis: plt.Axes, problem: po.Problem, title: str) -> None:
    filtered = problem.state[0]
    x, y, _ = filtered.function_space.tabulate_dof_coordinates().T
    axis.tripcolor(x, y, filtered.x.array, shading="gouraud", cmap="gray_r", vmin=0, vmax=1)
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
    axis.margins(0)
