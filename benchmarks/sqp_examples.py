"""The slides' examples at their default sizes: sqp against tron, and a picture of each."""

import importlib
import warnings
from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401  DOLFINx finds the MPI library only once this is loaded.

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import pdeopt as po
from benchmarks.common import OUTPUT, SLIDES_EXAMPLES, table


def main() -> None:
    """Each cell of the table is objective / steps / linear solves / factorizations."""
    figure = plt.figure(figsize=(15, 7.2), layout="constrained")
    table(["Model", "sqp", "tron"], _rows(figure))
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "sqp_examples.png", dpi=80)


def _rows(figure: Figure) -> Iterator[list[str]]:
    for name, panel in zip(SLIDES_EXAMPLES, figure.subfigures(3, 3).flat, strict=True):
        make = importlib.import_module(f"pdeopt.models.{name}").problem
        ours = _solved(solved := make(), "sqp")
        problem = getattr(solved, "problem", solved)
        shown = (
            problem.control
            if isinstance(problem.control, list)
            else [problem.control, problem.state]
        )
        panel.suptitle(name, weight="bold")
        if name == "navier_stokes_step":
            _draw_flow(panel.subplots(), problem.state)
        else:
            for axis, function in zip(panel.subplots(1, 2), shown, strict=True):
                _draw(axis, function)
        yield [name, ours, _solved(make(), "tron")]


def _solved(problem: po.Problem, method: str) -> str:
    with warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning):
        result = po.minimize(problem, method, verbose=False)
    work = (f"{result.counts[key]:,}" for key in ("linear_solves", "factorizations"))
    figures = " / ".join([f"{result.objective:.6g}", str(result.iterations), *work])
    return figures if result.converged else f"**{result.status.value}** at {figures}"


def _draw(axis: plt.Axes, function: fem.Function) -> None:
    """A linear Lagrange function, or the real part of a complex one."""
    space = function.function_space
    x, y, _ = space.tabulate_dof_coordinates().T
    values = function.x.array[:: space.dofmap.index_map_bs]
    axis.set_title(function.name + (", real part" if function.ufl_shape else ""), size=11)
    if space.mesh.topology.dim == 1:
        axis.plot(np.sort(x), values[np.argsort(x)])
        return
    colours = axis.tripcolor(x, y, space.dofmap.list, values, shading="gouraud")
    axis.figure.colorbar(colours, shrink=0.6)
    axis.set(aspect="equal", xticks=[], yticks=[])
    axis.margins(0)


def _draw_flow(axis: plt.Axes, flow: fem.Function) -> None:
    space = fem.functionspace(flow.function_space.mesh, ("Lagrange", 1, (2,)))
    velocity = fem.Function(space)
    velocity.interpolate(fem.Expression(ufl.split(flow)[0], space.element.interpolation_points))
    (x, y, _), (u, v) = space.tabulate_dof_coordinates().T, velocity.x.array.reshape(-1, 2).T
    axis.tripcolor(Triangulation(x, y, space.dofmap.list), np.hypot(u, v), shading="gouraud")
    axis.quiver(x, y, u, v, color="white", scale=14, width=0.002)
    axis.set(aspect="equal", xlim=(0.5, 3), ylim=(0, 1), xticks=[], yticks=[])
    axis.set_title("velocity near the step", size=11)
