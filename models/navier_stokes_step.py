"""Calm the eddy behind a backward-facing step, by blowing and sucking through its face."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import boundary, cells


def problem(refine: int = 1, viscosity: float = 1 / 200, alpha: float = 0.1) -> po.Problem:
    """Minimise the squared vorticity in (1, 4) × (0, ½), with Taylor-Hood elements.

    Args:
        refine: How often the mesh of 352 triangles is refined.
        viscosity: ν. The inflow's peak is ½.
        alpha: The cost of the velocity on the step's face.
    """
    require_counts(0, refine=refine)
    require_positive(viscosity=viscosity, alpha=alpha)
    channel = _channel(2**refine)
    velocities = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressures = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(channel, basix.ufl.mixed_element([velocities, pressures]))
    V = fem.functionspace(channel, velocities)
    flow, g = fem.Function(W, name="flow"), fem.Function(V, name="wall velocity")
    (u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)

    def is_face(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[0], 1) & (x[1] < 0.5 + 1e-9)

    def is_wall_or_inlet(x: np.ndarray) -> np.ndarray:
        is_ledge = np.isclose(x[1], 0.5) & (x[0] < 1 + 1e-9)
        return np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[1], 1) | is_ledge

    inflow = fem.Function(V)
    inflow.interpolate(lambda x: (np.isclose(x[0], 0) * 8 * (x[1] - 0.5) * (1 - x[1]), 0 * x[0]))
    walls = mesh.locate_entities_boundary(channel, 1, is_wall_or_inlet)
    given = fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))

    nu, cost = fem.Constant(channel, float(viscosity)), fem.Constant(channel, float(alpha))
    face, wake = boundary(channel, is_face), cells(channel, lambda x: (x[0] < 4) & (x[1] < 0.5))
    momentum = nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v)
    robin = ufl.dot(u - g, v) / 1e-5 * face  # Nearly u = g.
    return po.Problem(
        state=flow,
        control=g,
        residual=(momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx + robin,
        bcs=[given],
        objective=ufl.curl(u) ** 2 / 2 * wake + cost / 2 * ufl.dot(g, g) * face,
    )


def _channel(n: int) -> mesh.Mesh:
    """(0, 8) × (0, 1) without the step (0, 1) × (0, ½). Cells beyond x = 4 are twice as long."""
    whole = mesh.create_rectangle(MPI.COMM_WORLD, [(0.0, 0.0), (6.0, 1.0)], (24 * n, 8 * n))
    x = whole.geometry.x[:, 0]
    x += np.maximum(x - 4, 0)
    fluid = mesh.locate_entities(whole, 2, lambda x: (x[0] > 1 - 1e-9) | (x[1] > 0.5 - 1e-9))
    midpoints = mesh.compute_midpoints(whole, 2, fluid).T
    return mesh.create_submesh(whole, 2, fluid[(midpoints[0] > 1) | (midpoints[1] > 0.5)])[0]
