"""Change the doping of a semiconductor so that a contact carries a given current."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import boundary, bump, held_at_zero


def problem(nx: int = 32, beta: float = 1e-4, gamma: float = 1e-6) -> po.Problem:
    """Match the flux −8 at the drain, with −Δu + eᵘ − e⁻ᵘ = g on the unit square.

    The source and the drain are the outer quarters of the top, and the bottom is earthed too. The
    reference doping, which is the start, has a well below each of the two.

    Args:
        nx: Squares along each side, each of four triangles. It is rounded down to a multiple of 4.
        beta: The cost of leaving the reference doping.
        gamma: The cost of the doping's gradient.
    """
    require_counts(4, nx=nx)
    require_positive(beta=beta, gamma=gamma)
    n = nx - nx % 4
    device = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
    V = fem.functionspace(device, ("Lagrange", 1))
    u, g = fem.Function(V, name="potential"), fem.Function(V, name="doping")
    reference, v = fem.Function(V), ufl.TestFunction(V)
    reference.interpolate(lambda x: 50 * (bump(x, (0, 1), 0.3) + bump(x, (1, 1), 0.3)) - 5)
    g.interpolate(reference)

    def is_contact(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[1], 0) | (np.isclose(x[1], 1) & (abs(x[0] - 0.5) > 0.25 - 1e-9))

    drain = boundary(device, lambda x: np.isclose(x[1], 1) & (x[0] > 0.75 - 1e-9))
    charge = ufl.exp(u) - ufl.exp(-u) - g
    costs = [fem.Constant(device, float(cost)) for cost in (beta, gamma)]
    change = costs[0] * (g - reference) ** 2 + costs[1] * ufl.grad(g) ** 2
    return po.Problem(
        state=u,
        control=g,
        residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) + charge * v) * ufl.dx(degree=3),
        bcs=[held_at_zero(V, is_contact)],
        objective=(u.dx(1) + 8) ** 2 / 2 * drain + change / 2 * ufl.dx,
        inner_product="H1",
    )
