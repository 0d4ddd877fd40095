"""Focus sound on a spot, by a volume force throughout a room."""

import ufl
from dolfinx import fem

import pdeopt as po
from pdeopt.models.common.acoustics import helmholtz, pressures
from pdeopt.models.common.checks import require_counts, require_positive


def problem(nx: int = 80, wavenumber: float = 8.0, alpha: float = 1e-4) -> po.Problem:
    """Match a pressure of 100 (1 + i) exp(−4 |x|²).

    Args:
        nx: Cells along each side. The slides take ten times the wavenumber.
        wavenumber: k.
        alpha: The cost of the force.
    """
    require_counts(4, nx=nx)
    require_positive(wavenumber=wavenumber, alpha=alpha)
    V = pressures(nx)
    p, g = fem.Function(V, name="pressure"), fem.Function(V, name="force")
    k, cost = fem.Constant(V.mesh, float(wavenumber)), fem.Constant(V.mesh, float(alpha))
    peak = 100 * ufl.exp(-4 * ufl.SpatialCoordinate(V.mesh) ** 2)
    misfit = p - ufl.as_vector([peak, peak])
    return po.Problem(
        state=p,
        control=g,
        residual=helmholtz(p, g, k, ufl.dx),
        objective=(misfit**2 + cost * g**2) / 2 * ufl.dx(degree=4),
    )
