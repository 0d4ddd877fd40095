"""Heat a plate evenly although its conductivity, and a disturbing source, are uncertain."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import held_at_zero


def problem(nx: int = 32, scenarios: int = 8, alpha: float = 1e-5) -> po.Scenarios:
    """Track u = 1 in the mean, with −∇·(κ∇u) = g + s on the unit square and u = 0 at its sides.

    For a uniform ξ in (−1, 1), κ = exp(ξ (x − ½)) and s is a Gaussian at (½ + ξ/4, ½ − ξ/4).

    Args:
        nx: Cells along each side.
        scenarios: The number of Gauss-Legendre points for ξ. They are spread over the ranks if
            there are enough of them. Otherwise the mesh is.
        alpha: The cost of the heating.
    """
    require_counts(4, nx=nx)
    require_counts(1, scenarios=scenarios)
    require_positive(alpha=alpha)
    is_spread = scenarios >= MPI.COMM_WORLD.size
    plate = mesh.create_unit_square(MPI.COMM_SELF if is_spread else MPI.COMM_WORLD, nx, nx)
    V = fem.functionspace(plate, ("Lagrange", 1))
    u, g = fem.Function(V, name="temperature"), fem.Function(V, name="heating")
    xi, cost = fem.Constant(plate, 0.0), fem.Constant(plate, float(alpha))
    (x, y), v, dx = ufl.SpatialCoordinate(plate), ufl.TestFunction(V), ufl.dx(degree=2)
    source = 100 * ufl.exp(-50 * ((x - 0.5 - xi / 4) ** 2 + (y - 0.5 + xi / 4) ** 2))
    flux = ufl.exp(xi * (x - 0.5)) * ufl.grad(u)
    one = po.Problem(
        state=u,
        control=g,
        residual=(ufl.dot(flux, ufl.grad(v)) - (g + source) * v) * dx,
        bcs=[held_at_zero(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))],
        objective=((u - 1) ** 2 + cost * g**2) / 2 * dx,
    )
    nodes, weights = np.polynomial.legendre.leggauss(scenarios)
    return po.Scenarios(one, {xi: nodes}, weights / 2, comm=MPI.COMM_WORLD if is_spread else None)
