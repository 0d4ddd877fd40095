"""The wing in both architectures, and with a stress limit in every cell, with a picture."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict
from pdeopt.models import wing
from pdeopt.models.common import wing_box


@dataclass
class Design:
    """What the table and the picture show. Drag and mass are those of the half wing."""

    drag: float
    mass: float
    span: np.ndarray
    lift: np.ndarray
    twists: np.ndarray
    corners: np.ndarray
    stress: np.ndarray


def main() -> None:
    """The last row has over 8,000 coupling variables."""
    start = wing.problem()
    analysis = po.ReducedFunctional(start)
    analysis(analysis.start)
    designs, rows, longest = {"start": _design(start)}, [], []
    cases = {
        "KS, MDF": ("mdf", "ks", 1),
        "KS, IDF": ("idf", "ks", 1),
        "cells, MDF": ("mdf", "cells", 1),
        "KS, IDF, refine 3": ("idf", "ks", 3),
    }
    for name, arguments in cases.items():
        problem = wing.problem(*arguments)
        result = po.minimize(problem, verbose=False)
        if not result.converged:
            raise RuntimeError(result.message)
        designs[name] = design = _design(problem)
        cost = ""
        if name.startswith("KS"):
            krylov = np.array([record.details["krylov"] for record in result.history[1:]])
            longest += [krylov.max()] if "IDF" in name else []
            cost = f"{np.median(krylov):g} / {krylov.max():g} / {(krylov > 20).sum()}"
        figures = f"{design.drag:,.2f}", f"{design.mass:.3f}", f"{design.stress.max():.3f}"
        effort = result.iterations, f"{result.counts['linear_solves']:,}"
        rows.append([name, f"{len(result.x):,}", *figures, *effort, cost])
        print(*rows[-1], sep=", ", flush=True)
    first = designs["start"]
    print(f"\nStart: {first.drag:,.2f} N, {first.mass:.3f} kg, stress {first.stress.max():.3f}")
    heading = "Drag in N", "Mass in kg", "Stress over yield", "Steps", "Linear solves"
    table(["Case", "Variables", *heading, "FLECS: median / most / solves over 20"], rows)

    mdf, idf = designs["KS, MDF"], designs["KS, IDF"]
    gap = max(abs(idf.drag / mdf.drag - 1), abs(idf.mass / mdf.mass - 1))
    verdict(f"MDF and IDF agree on drag and mass to four digits ({gap:.0e})", gap < 5e-5)
    verdict(f"IDF's KKT solves take at most 20 iterations ({max(longest):g})", max(longest) <= 20)
    _draw({name: designs[name] for name in ("start", "KS, MDF", "cells, MDF")})


def _design(problem: po.Coupled) -> Design:
    air, sizing = problem.disciplines["air"], problem.disciplines["box"]
    thickness, twists = sizing.control[0], problem.couplings[0].source.values
    space, stress = thickness.function_space, fem.Function(thickness.function_space)
    expression = wing_box.shell_forms(sizing.state, thickness)[1]
    stress.interpolate(fem.Expression(expression, space.element.interpolation_points))
    cells = np.arange(len(stress.x.array), dtype=np.int32)
    corners = space.mesh.geometry.x[mesh.entities_to_geometry(space.mesh, 2, cells)]
    is_upper = (corners[..., 2] > 0).all(axis=1)
    return Design(
        air.drag(air.lifts),
        wing.mass(thickness),
        air.middles,
        air.strips @ air.lifts / np.diff(air.y),
        np.degrees(twists),
        corners[is_upper][:, [0, 1, 3, 2]][..., [1, 0]],
        np.concatenate([stress.x.array[is_upper], stress.x.array[~is_upper]]),
    )


def _draw(designs: dict[str, Design]) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    above, below = figure.subfigures(2)
    (lift, twist), skins = above.subplots(1, 2), below.subplots(1, 3, sharey=True)
    for (name, design), skin in zip(designs.items(), skins, strict=True):
        lift.plot(design.span, design.lift / 1e3, label=name)
        twist.plot(np.linspace(0, wing.HALF_SPAN, 6), design.twists, "o-", label=name)
        upper = design.stress[: len(design.corners)]
        cells = skin.add_collection(PolyCollection(design.corners, array=upper, clim=(0, 1)))
        skin.set(title=f"{name}: {design.mass:.0f} kg", xlabel="y in m", aspect=1)
        skin.set(xlim=(0, wing.HALF_SPAN), ylim=(7.5, -1))
    root = 2 * wing.WEIGHT / (np.pi * wing.HALF_SPAN) / 1e3
    ellipse = root * np.sqrt(1 - (design.span / wing.HALF_SPAN) ** 2)
    lift.plot(design.span, ellipse, "k:", label="elliptic")
    lift.set(title="Lift in kN/m", xlabel="y in m")
    twist.set(title="Twist of the unloaded wing, in degrees", xlabel="y in m")
    lift.legend()
    below.colorbar(cells, ax=skins, label="Upper skin: stress over yield", shrink=0.7)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "wing.png", dpi=90)
