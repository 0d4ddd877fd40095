"""The optimal brackets, analysed again with quadratic elements on their mesh and on a finer one."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  DOLFINx finds the MPI library only once this is loaded.

import numpy as np
from dolfinx import fem, mesh

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import bracket
from tests.support.reanalysis import CENTRE, CORNERS, is_regular, quadratic_stress

ROOT = Path(__file__).parents[1]


def _tutorial() -> po.Problem:
    """The first program of that page, on its finer mesh."""
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].partition("```")[0], names := {})
    return names["problem"](str(ROOT / "meshes/bracket.msh"))


DESIGNS = {
    "`radius=0`": partial(bracket.problem, radius=0.0),
    "The default": bracket.problem,
    "`edges=true`": partial(bracket.problem, edges=True),
    "The tutorial's": _tutorial,
}


def main() -> None:
    """Each stress is the largest, over the limit. No time is measured."""
    heading = ["Design", "Mass in kg", "Steps", "Cells", "Centres", "Corners", "All corners"]
    found: dict[str, tuple[float, float]] = {}
    table(heading, _rows(found))
    mass, peak = found["The default"]
    verdict("at most 0.125 kg", mass <= 0.125)
    verdict("within 1.03 times the limit at the centres of its cells", peak <= 1.03)


def _rows(found: dict[str, tuple[float, float]]) -> Iterator[list[object]]:
    for name, build in DESIGNS.items():
        problem = build()
        limit = problem.constraints[-1].upper
        result = po.minimize(problem, verbose=False)
        if not result.converged:
            raise RuntimeError(f"{name}: {result.message}")
        design = problem.state[0] if isinstance(problem.state, list) else problem.control
        for thickness in (design, _refined(design)):
            points, stress = quadratic_stress(thickness, [*CENTRE, *CORNERS])
            centres, corners = stress[:, 0] / limit, stress[:, 1:] / limit
            peaks = centres.max(), corners[is_regular(points[:, 1:])].max(), corners.max()
            found.setdefault(name, (result.objective, centres.max()))
            figures = f"{result.objective:.4f}", result.iterations, f"{len(stress):,}"
            yield [name, *figures, *(f"{peak:.3f}" for peak in peaks)]


def _refined(thickness: fem.Function) -> fem.Function:
    """The same function, on a mesh with each cell cut in four."""
    space = thickness.function_space
    space.mesh.topology.create_entities(1)
    fine = fem.functionspace(mesh.uniform_refine(space.mesh), space.ufl_element())
    cells = np.arange(len(fine.dofmap.list), dtype=np.int32)
    refined = fem.Function(fine)
    refined.interpolate_nonmatching(
        thickness, cells, fem.create_interpolation_data(fine, space, cells, padding=1e-9)
    )
    if not refined.x.array.min() > 0:
        raise RuntimeError("A node of the finer mesh was not found in the coarser one.")
    return refined
