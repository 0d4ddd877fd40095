"""Steer the viscous Burgers equation towards a sine wave, by a distributed force."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import held_at_zero


def problem(nx: int = 100, viscosity: float = 1e-2, alpha: float = 1e-5) -> po.Problem:
    """Track sin 2πx with −νu″ + uu′ = g on (0, 1).

    The target has a standing shock's shape, so the Jacobian at the optimum is singular to rounding
    error: g does not determine u there, and methods that solve for u stall.

    Args:
        nx: The number of cells.
        viscosity: ν.
        alpha: The cost of the force.
    """
    require_counts(4, nx=nx)
    require_positive(viscosity=viscosity, alpha=alpha)
    line = mesh.create_unit_interval(MPI.COMM_WORLD, nx)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, g, v = fem.Function(V, name="velocity"), fem.Function(V, name="force"), ufl.TestFunction(V)
    nu, cost = fem.Constant(line, float(viscosity)), fem.Constant(line, float(alpha))
    target = ufl.sin(2 * ufl.pi * ufl.SpatialCoordinate(line)[0])
    return po.Problem(
        state=u,
        control=g,
        residual=(nu * u.dx(0) * v.dx(0) + (u * u.dx(0) - g) * v) * ufl.dx,
        bcs=[held_at_zero(V)],
        objective=((u - target) ** 2 + cost * g**2) / 2 * ufl.dx,
        method="sqp",
    )
