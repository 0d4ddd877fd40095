"""Make a plane wave within a disc, by a ring of loudspeakers around it."""

import numpy as np
import ufl
from dolfinx import fem

import pdeopt as po
from pdeopt.models.common.acoustics import helmholtz, pressures
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.models.common.slides import cells


def problem(nx: int = 64, wavenumber: float = 4.0, alpha: float = 1e-5) -> po.Problem:
    """Match a wave at 45° in r ≤ 2, by a force in 2.5 ≤ r ≤ 2.6, or in a ring one cell wide.

    Args:
        nx: Cells along each side. The slides take sixteen times the wavenumber.
        wavenumber: k.
        alpha: The cost of the force.
    """
    require_counts(16, nx=nx)
    require_positive(wavenumber=wavenumber, alpha=alpha)
    V = pressures(nx)
    p, g = fem.Function(V, name="pressure"), fem.Function(V, name="force")
    k, cost = fem.Constant(V.mesh, float(wavenumber)), fem.Constant(V.mesh, float(alpha))
    disc = cells(V.mesh, lambda x: np.hypot(x[0], x[1]) < 2)
    ring = cells(V.mesh, lambda x: abs(np.hypot(x[0], x[1]) - 2.55) < max(0.05, 5 / nx))
    x, y = ufl.SpatialCoordinate(V.mesh)
    phase = k * (x + y) / np.sqrt(2)
    misfit = p - ufl.as_vector([ufl.cos(phase), ufl.sin(phase)])
    return po.Problem(
        state=p,
        control=g,
        residual=helmholtz(p, g, k, ring),
        objective=misfit**2 / 2 * disc(degree=4) + cost / 2 * g**2 * ring,
    )
