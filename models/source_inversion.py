"""Find the source of a pollutant from its plume, where advection dominates diffusion."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import bump, held_at_zero, synthesize


def problem(nx: int = 64, diffusion: float = 1e-2, alpha: float = 1e-6) -> po.Problem:
    """Invert −κΔu + V·∇u = g on the unit square, with V = (1, ¼). The true g is two Gaussians.

    Args:
        nx: Cells along each side.
        diffusion: κ.
        alpha: The weight of the regularisation.
    """
    require_counts(4, nx=nx)
    require_positive(diffusion=diffusion, alpha=alpha)
    square = mesh.create_unit_square(MPI.COMM_WORLD, nx, nx)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, g = fem.Function(V, name="concentration"), fem.Function(V, name="source")
    measured, v = fem.Function(V), ufl.TestFunction(V)
    wind, h = ufl.as_vector([1.0, 0.25]), 1 / nx
    kappa, cost = fem.Constant(square, float(diffusion)), fem.Constant(square, float(alpha))
    # Streamline upwinding, where the mesh is too coarse for the diffusion.
    tau = fem.Constant(square, max(h / 2 - diffusion, 0.0))
    transport = (ufl.dot(wind, ufl.grad(u)) - g) * (v + tau * ufl.dot(wind, ufl.grad(v)))
    inversion = po.Problem(
        state=u,
        control=g,
        residual=(kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + transport) * ufl.dx,
        bcs=[held_at_zero(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0))],
        objective=((u - measured) ** 2 + cost * g**2) / 2 * ufl.dx,
    )
    truth = {g: lambda x: bump(x, (0.25, 0.25), 0.1) + 0.5 * bump(x, (0.4, 0.65), 0.08)}
    synthesize(inversion, measured, truth)
    return inversion
