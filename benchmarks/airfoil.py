"""Linear solves against the number of shape variables, for rsnk and SciPy's SLSQP."""

from importlib.resources import files

import numpy as np
import scipy.optimize
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict
from pdeopt.models import airfoil

VARIABLES = (16, 32, 64, 128, 256)
CLOSE = 1e-6


def main() -> None:
    """Each cell is steps / linear solves / factorizations."""
    rows, solves, shapes = [], {}, {}
    for count in VARIABLES:
        problem = airfoil.problem(count)
        shapes["NACA 2412"] = _outline(problem)
        result = po.minimize(problem, "rsnk", verbose=False)
        if not result.converged:
            raise RuntimeError(result.message)
        shapes[f"{count} variables"] = _outline(problem)
        runs = {
            "rsnk": (result.iterations, result.counts),
            "SLSQP": _slsqp(count, result.objective, in_metric=False),
            "SLSQP, in our inner product": _slsqp(count, result.objective, in_metric=True),
        }
        for name, (_, counts) in runs.items():
            solves.setdefault(name, []).append(counts["linear_solves"])
        cells = (
            f"{n} / {c['linear_solves']:,} / {c['factorizations']:,}" for n, c in runs.values()
        )
        rows.append([count, f"{result.objective:.6f}", *cells])
        print(*rows[-1], sep=", ", flush=True)
    table(["Variables", "Objective", *solves], rows)
    growth = solves["rsnk"][-1] / solves["rsnk"][0]
    verdict(f"rsnk's solves at most double from 16 to 256 variables ({growth:.2f})", growth <= 2)
    first, last = shapes["NACA 2412"], shapes["256 variables"]
    gain = 1 - _finer_drag(first, last) / _finer_drag(first, first)
    print(f"On a mesh twice as fine, 256 variables lower the drag by {gain:.2%}.")
    _draw(solves, shapes)


def _slsqp(count: int, optimum: float, *, in_metric: bool) -> tuple[str, dict[str, int]]:
    """Its cost to come within CLOSE of a known optimum, which spares it the proof of that."""
    reduced = po.ReducedFunctional(airfoil.problem(count))
    (lower, upper), basis = reduced.limits, np.eye(count)
    limits, signs = np.where(np.isfinite(lower), lower, upper), np.where(np.isfinite(lower), 1, -1)
    if in_metric:  # Orthonormal variables, of the size for which the first Hessian is about right.
        basis = np.linalg.cholesky([reduced.riesz(unit) for unit in basis])
    slope = basis.T @ reduced.derivative(reduced.start)
    direction = basis @ slope / np.linalg.norm(slope)
    basis /= np.sqrt(abs(direction @ reduced.hessian(reduced.start, direction)))
    steps = []

    def constraint(kind: str, rows: np.ndarray) -> dict[str, object]:
        def values(z: np.ndarray) -> np.ndarray:
            try:
                return (signs * (reduced.constraints(basis @ z) - limits))[rows]
            except po.StateSolveError:
                return -np.ones(rows.sum())

        def slopes(z: np.ndarray) -> np.ndarray:
            units = np.diag(1.0 * signs)[rows]
            return [reduced.jacobian_transposed(basis @ z, unit) for unit in units] @ basis

        return {"type": kind, "fun": values, "jac": slopes}

    def objective(z: np.ndarray) -> float:
        try:
            return reduced(basis @ z)
        except po.StateSolveError:  # Its line search then turns back.
            return 10 * optimum

    def watch(z: np.ndarray) -> None:
        steps.append(objective(z) / optimum - 1 <= CLOSE)
        if steps[-1]:
            values = reduced.constraints(basis @ z)
            steps[-1] = (abs(values - values.clip(lower, upper)) <= CLOSE * abs(limits)).all()
        if steps[-1]:
            raise StopIteration

    scipy.optimize.minimize(
        objective,
        np.zeros(count),
        jac=lambda z: basis.T @ reduced.derivative(basis @ z),
        method="SLSQP",
        constraints=[constraint("eq", lower == upper), constraint("ineq", lower < upper)],
        callback=watch,
        options={"maxiter": 300, "ftol": 1e-14},
    )
    return f"{len(steps)}{'' if steps[-1] else ', not there'}", dict(reduced.counts)


def _outline(problem: po.Coupled) -> np.ndarray:
    """The nodes on the surface, in their order round the mean line."""
    surface = problem.disciplines["flow"].control
    space = surface.function_space
    x, y, _ = space.tabulate_dof_coordinates().T
    nodes = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    nodes = nodes[np.hypot(x, y)[nodes] < 2]
    nodes = nodes[np.argsort(np.arctan2(y - 0.08 * x * (1 - x), x - 0.4)[nodes])]
    return (np.array([x, y]) + surface.x.array.reshape(-1, 2).T)[:, np.append(nodes, nodes[0])]


def _finer_drag(first: np.ndarray, outline: np.ndarray) -> float:
    """The drag of an outline, with every cell split in four."""
    coarse = po.read_mesh(str(files("pdeopt.meshes") / "airfoil.msh"))
    flow = airfoil.flow_around(po.refine(coarse), 500.0, np.radians(4), 0.0)
    places, moves = (np.hstack([a, (a[:, 1:] + a[:, :-1]) / 2]).T for a in (first, outline - first))
    nodes = KDTree(flow.control.function_space.tabulate_dof_coordinates()[:, :2]).query(places)[1]
    flow.control.x.array.reshape(-1, 2)[nodes] = moves
    reduced = po.ReducedFunctional(flow)
    return reduced(reduced.start)


def _draw(solves: dict[str, list[int]], shapes: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    cost, section, nose = figure.subplots(1, 3, width_ratios=(4, 4, 3))
    for name, counts in solves.items():
        cost.loglog(VARIABLES, counts, "o-", label=name)
    cost.set_xticks(VARIABLES, map(str, VARIABLES))
    cost.set_xticks([], minor=True)
    cost.set(title="Linear solves", xlabel="FFD variables")
    for name in ("NACA 2412", "16 variables", "256 variables"):
        section.plot(*shapes[name], label=name)
        nose.plot(*shapes[name])
    nose.set(
        title="The nose, to scale", xlabel="x", xlim=(-0.01, 0.15), ylim=(-0.05, 0.08), aspect=1
    )
    section.set(title="The section, with its height enlarged", xlabel="x", ylim=(-0.1, 0.12))
    for axis in (cost, section):
        axis.legend()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "airfoil.png", dpi=90)
