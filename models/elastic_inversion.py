"""Find the shear and the bulk modulus of a soft block from one large deformation."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import boundary, bump, held_at_zero, synthesize


def problem(nx: int = 32, alpha: float = 1e-7) -> po.Problem:
    """Invert a Saint Venant-Kirchhoff law in plane strain, from μ = 1 and κ = 2.

    The unit square is clamped on the left, and pulled and sheared on the right. Each true modulus
    has a stiff inclusion of its own.

    Args:
        nx: Cells along each side.
        alpha: The weight of the moduli's squared gradients.
    """
    require_counts(4, nx=nx)
    require_positive(alpha=alpha)
    block = mesh.create_unit_square(MPI.COMM_WORLD, nx, nx)
    V, Q = (
        fem.functionspace(block, ("Lagrange", 1, (2,))),
        fem.functionspace(block, ("Lagrange", 1)),
    )
    u, measured, v = fem.Function(V, name="displacement"), fem.Function(V), ufl.TestFunction(V)
    mu, kappa = fem.Function(Q, name="shear modulus"), fem.Function(Q, name="bulk modulus")
    mu.x.array[:], kappa.x.array[:] = 1.0, 2.0

    identity = ufl.Identity(2)
    F = identity + ufl.grad(u)
    E = (F.T * F - identity) / 2
    S = (kappa - 2 * mu / 3) * ufl.tr(E) * identity + 2 * mu * E
    pull = (0.5 * v[0] - 0.1 * v[1]) * boundary(block, lambda x: np.isclose(x[0], 1))
    roughness = fem.Constant(block, float(alpha)) * (ufl.grad(mu) ** 2 + ufl.grad(kappa) ** 2)
    inversion = po.Problem(
        state=u,
        control=[mu, kappa],
        residual=ufl.inner(F * S, ufl.grad(v)) * ufl.dx - pull,
        bcs=[held_at_zero(V, lambda x: np.isclose(x[0], 0))],
        objective=((u - measured) ** 2 + roughness) / 2 * ufl.dx,
        inner_product="H1",
    )
    truths = {
        mu: lambda x: 1 + bump(x, (0.35, 0.6), 0.2),
        kappa: lambda x: 2 + 2 * bump(x, (0.65, 0.35), 0.2),
    }
    synthesize(inversion, measured, truths)
    return inversion
