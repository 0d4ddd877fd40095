"""From a design space to a checked part: the plane L-bracket, and the lug from a Gmsh file."""

import time
from collections.abc import Callable
from pathlib import Path

import pyvista
from matplotlib.figure import Figure
from matplotlib.image import imread

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict
from benchmarks.common.lug import finished, lug
from pdeopt.models import finished_bracket

HEADING = (
    "Part",
    "Volume fraction: density, fitted, finished",
    "Fitted part's stress",
    "Steps, meshes",
    "Cells",
    "Stress: seen, cubic elements",
    "Open edges of the STL",
    "Seconds",
)


def main() -> None:
    """Stresses are shares of the limit. The time is that of the whole run, with its check."""
    chains = {
        "bracket": finished_bracket.problem,
        "lug": lambda: po.FreeShape(
            finished, lug(has_collar=True).problem, fixed=["clamp", "collar", "hole"]
        ),
    }
    rows, results = zip(*(_run(*each) for each in chains.items()), strict=True)
    table(HEADING, rows)
    bracket = results[0]
    verdict("the bracket's volume fraction is at most 0.33", bracket.objective <= 0.33)
    verdict("cubic elements find at most 1.05 times its limit", bracket.check.holds)


def _run(name: str, make: Callable[[], po.FreeShape]) -> tuple[list[object], po.Result]:
    folder, began = OUTPUT / f"finished_{name}", time.perf_counter()
    result = po.minimize(shape := make(), output=folder, overwrite=True, verbose=False)
    seconds = time.perf_counter() - began
    if not result.converged:
        raise RuntimeError(result.message)
    (stress,), first, last = result.check.constraints, result.history[0], result.history[-1]
    volumes = po.load(folder / "layout").objective, first.objective, result.objective
    _draw(folder)
    row = [
        name,
        ", ".join(f"{each:.3f}" for each in volumes),
        f"{1 + first.infeasibility:.2f}",
        f"{result.iterations}, {last.details['mesh']}",
        f"{shape.part.cell_tags.indices.size:,}",
        f"{stress.seen / stress.limit:.3f}, {stress.checked / stress.limit:.3f}",
        pyvista.read(folder / "part.stl").n_open_edges,
        f"{seconds:.0f}",
    ]
    return row, result


def _draw(folder: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), ("layout/solid", "constraint_0"), strict=True):
        axes.imshow(imread(folder / f"{name}.png"))
        axes.set_axis_off()
    figure.savefig(folder.with_suffix(".png"), dpi=110)
