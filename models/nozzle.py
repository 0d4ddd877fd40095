"""Shape an elastic nozzle so that its flow has a given pressure, in two disciplines."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import BSpline

import pdeopt as po
from pdeopt.models.common.checks import require_counts

GAMMA, CRITICAL_AREA, ENDS = 1.4, 0.8, (2.0, 1.75)
STAGNATION_PRESSURE = 1e5  # Pa. It is also the pressure outside the wall.
MODULUS, THICKNESS = 1e9, 0.01  # Pa and m, for a wall 1 m wide and 1 m long.
NODAL = ufl.dx(scheme="vertex", degree=1)


def problem(
    variables: int = 20, architecture: str = "idf", nodes: int = 121, solver: str = "newton"
) -> po.Coupled:
    """Recover the pressure of the nozzle whose unloaded area is 2 − 2.25x + 3x² − x³.

    This is Dener's section 3.6.2, with linear finite elements. The start is a straight wall.

    Args:
        variables: The free control points of the cubic B-spline for the unloaded area.
        architecture: mdf or idf.
        nodes: Along the nozzle. Each has two coupling variables: the pressure and the area.
        solver: For mdf: newton, gauss-seidel or jacobi.
    """
    require_counts(2, variables=variables)
    require_counts(variables + 2, nodes=nodes)
    line = mesh.create_unit_interval(MPI.COMM_WORLD, nodes - 1)
    V = fem.functionspace(line, ("Lagrange", 1))
    names = "unloaded area", "area", "pressure", "target pressure"
    unloaded, area, pressure, target = (fem.Function(V, name=name) for name in names)
    x = V.tabulate_dof_coordinates()[:, 0].clip(0, 1)
    area.x.array[:] = unloaded.x.array[:] = 2 - 2.25 * x + 3 * x**2 - x**3
    disciplines = {"flow": flow(area, pressure, target), "wall": wall(unloaded, pressure, area)}

    truth = po.ReducedFunctional(po.Coupled(disciplines))
    truth(truth.start)
    target.x.array[:] = pressure.x.array
    area.x.array[:] = np.interp(x, (0, 1), ENDS)

    knots = np.pad(np.linspace(0, 1, variables), 3, "edge")
    basis = BSpline.design_matrix(x, knots, 3).toarray()
    abscissae = np.convolve(knots[2:-2], np.ones(3) / 3, "valid")
    points = po.Parameters(np.interp(abscissae, (0, 1), ENDS))
    spline = po.Coupling(points, unloaded, basis[:, 1:-1], offset=basis[:, [0, -1]] @ ENDS)
    return po.Coupled(disciplines, [spline], architecture=architecture, solver=solver)


def flow(area: fem.Function, pressure: fem.Function, target: fem.Function) -> po.Problem:
    """The quasi-1D Euler equations, in units of the stagnation density and speed of sound.

    Galerkin's method is damped by a penalty on the jumps of the slopes. At each end, the waves that
    enter are those of the exact flow.
    """
    line = area.function_space.mesh
    W = fem.functionspace(line, ("Lagrange", 1, (3,)))
    q, v = fem.Function(W, name="density, momentum and energy"), ufl.TestFunction(W)
    q.x.array[:] = np.resize(isentropic(ENDS[0]), len(q.x.array))
    p, n, h = _pressure(q), ufl.FacetNormal(line)[0], ufl.CellDiameter(line)
    flux = ufl.as_vector([q[1], q[1] ** 2 / q[0] + p, q[1] / q[0] * (q[2] + p)])
    euler = (ufl.dot((area * flux).dx(0), v) - p * area.dx(0) * v[1]) * ufl.dx(degree=3)
    euler += 0.04 * ufl.avg(h) ** 2 * ufl.dot(ufl.jump(q.dx(0)), ufl.jump(v.dx(0))) * ufl.dS
    for normal, end in zip((-1, 1), ENDS, strict=True):
        outside = isentropic(end)
        penalty = fem.Constant(line, _incoming(outside, normal)) * (q - fem.Constant(line, outside))
        euler += (1 + normal * n) / 2 * area * ufl.dot(penalty, v) * ufl.ds(degree=0)

    pascals = GAMMA * STAGNATION_PRESSURE
    return po.Problem(
        state=[q, pressure],
        control=area,
        residual=[euler, (pressure - pascals * p) * ufl.TestFunction(area.function_space) * NODAL],
        objective=((pressure - target) / pascals) ** 2 / 2 * ufl.dx,
    )


def wall(unloaded: fem.Function, pressure: fem.Function, area: fem.Function) -> po.Problem:
    """A simply supported frame whose nodes move across the axis alone. So its slope stiffens it."""
    line = area.function_space.mesh
    W = fem.functionspace(line, ("Lagrange", 1, (2,)))
    u = fem.Function(W, name="deflection and rotation")
    (w, theta), slope = ufl.split(u), -unloaded.dx(0) / 2
    cosine = 1 / ufl.sqrt(1 + slope**2)
    stretch, shear = slope * cosine**2 * w.dx(0), cosine**2 * w.dx(0) - theta
    bend = cosine * theta.dx(0)
    stored = MODULUS * THICKNESS * (stretch**2 + shear**2 / 3 + THICKNESS**2 / 12 * bend**2) / 2
    # One point in each cell keeps so thin a beam from locking in shear.
    energy = stored / cosine * ufl.dx(degree=1) + (pressure - STAGNATION_PRESSURE) * w * ufl.dx
    line.topology.create_connectivity(0, 1)
    ends = fem.locate_dofs_topological(W.sub(0), 0, mesh.exterior_facet_indices(line.topology))
    return po.Problem(
        state=[u, area],
        control=[unloaded, pressure],
        residual=[
            ufl.derivative(energy, u, ufl.TestFunction(W)),
            (area - unloaded + 2 * w) * ufl.TestFunction(area.function_space) * NODAL,
        ],
        bcs=[[fem.dirichletbc(0.0, ends, W.sub(0))], []],
        objective=None,
    )


def isentropic(area: float) -> np.ndarray:
    """The density, momentum and energy of subsonic flow, by the area-Mach relation."""

    def warming(mach: float) -> float:
        return 1 + (GAMMA - 1) / 2 * mach**2

    power = (GAMMA + 1) / (GAMMA - 1) / 2
    mach = scipy.optimize.brentq(
        lambda m: (warming(m) / warming(1)) ** power - m * area / CRITICAL_AREA, 0, 1, xtol=1e-15
    )
    density, speed = warming(mach) ** (-1 / (GAMMA - 1)), mach / np.sqrt(warming(mach))
    return density * np.array([1, speed, 1 / warming(mach) / GAMMA / (GAMMA - 1) + speed**2 / 2])


def _pressure(q: Any) -> Any:
    return (GAMMA - 1) * (q[2] - q[1] ** 2 / q[0] / 2)


def _incoming(q: np.ndarray, normal: int) -> np.ndarray:
    """The part of the flux's Jacobian whose waves enter through a boundary, with a plus sign."""
    v, enthalpy, g = q[1] / q[0], (q[2] + _pressure(q)) / q[0], GAMMA - 1
    jacobian = [
        [0, 1, 0],
        [(g - 2) / 2 * v**2, (2 - g) * v, g],
        [v * (g / 2 * v**2 - enthalpy), enthalpy - g * v**2, GAMMA * v],
    ]
    speeds, waves = map(np.real, np.linalg.eig(-normal * np.array(jacobian)))
    return np.asarray(waves * np.maximum(speeds, 0) @ np.linalg.inv(waves))
