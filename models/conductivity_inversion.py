"""Find a conductivity from the temperature that a known heat source gives."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import bump, held_at_zero, synthesize


def problem(nx: int = 64, alpha: float = 1e-8, beta: float = 0.1) -> po.Problem:
    """Invert −∇·(κ∇u) = sin πx sin πy on (−1, 1)², from κ = 1. The true κ has a peak of 2.2.

    Args:
        nx: Cells along each side.
        alpha: The weight of the total variation ½ ∫ √(|∇κ|² + β).
        beta: Its smoothing. Ridzal's slides have 1e-10, which makes a far harder problem.
    """
    require_counts(4, nx=nx)
    require_positive(alpha=alpha, beta=beta)
    square = mesh.create_rectangle(MPI.COMM_WORLD, [(-1.0, -1.0), (1.0, 1.0)], (nx, nx))
    V = fem.functionspace(square, ("Lagrange", 1))
    u, kappa = fem.Function(V, name="temperature"), fem.Function(V, name="conductivity")
    measured, v = fem.Function(V), ufl.TestFunction(V)
    kappa.x.array[:] = 1.0
    x, y = ufl.SpatialCoordinate(square)
    heat, dx = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y), ufl.dx(degree=2)
    weight, smoothing = fem.Constant(square, float(alpha)), fem.Constant(square, float(beta))
    inversion = po.Problem(
        state=u,
        control=kappa,
        residual=(kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) - heat * v) * dx,
        bcs=[held_at_zero(V)],
        objective=((u - measured) ** 2 + weight * ufl.sqrt(ufl.grad(kappa) ** 2 + smoothing))
        / 2
        * dx,
        inner_product="H1",
    )
    synthesize(inversion, measured, {kappa: lambda x: 1 + 1.2 * bump(x, (0.1, -0.1), 0.6)})
    return inversion
