"""The L-bracket from its design space to a finished part, whose boundary meets the stress limit.

The data are those of `stress_topology`. Its density is cut out, and the outline is then optimized.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import pdeopt as po
from pdeopt.models import stress_topology
from pdeopt.models.common.checks import require_positive
from pdeopt.models.stress_topology import ARM, FORCE, LOADED, POISSON, YOUNG

COLLAR = (
    0.02  # The stress at the ends of a clamp is infinite, so this much of the arm has no limit.
)
ROUNDING = 1e-9


def problem(limit: float = 100.0, radius: float = 0.035, size: float = 0.015) -> po.FreeShape:
    """Minimise the volume fraction. See docs/finished-part.md.

    Args:
        limit: That of the von Mises stress.
        radius: That of the density's filter.
        size: The length of the part's edges, and the least radius of its notches.
    """
    require_positive(size=size)
    layout = stress_topology.problem(n=100, limit=limit, radius=radius, check=False)
    po.make_part(
        layout.control.function_space.mesh,
        facets={
            "clamp": lambda x: x[1] > 1 - ROUNDING,
            "load": lambda x: (x[0] > 1 - LOADED - ROUNDING) & (x[1] > ARM - ROUNDING),
        },
        cells={
            "body": lambda x: x[1] < 1 - COLLAR + ROUNDING,
            "collar": lambda x: x[1] > 1 - COLLAR - ROUNDING,
        },
    )
    return po.FreeShape(
        lambda part: stated(part, limit), layout, fixed=["clamp", "collar", "load"], size=size
    )


def stated(part: Any, limit: float, degree: int = 2) -> po.Problem:
    """The problem on a part, with the stress limited at the corners of every cell."""
    domain, dx = part.mesh, part.dx()(degree=2 * degree - 2)
    V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    d = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="change of shape")
    corners = fem.functionspace(domain, ("DG", 1))

    strain, lame = ufl.sym(ufl.grad(u)), POISSON / (1 - POISSON)
    stress = YOUNG / (1 + POISSON) * (strain + lame * ufl.tr(strain) * ufl.Identity(2))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    clamped = fem.locate_dofs_topological(V, 1, part.facets("clamp"))
    return po.Problem(
        state=u,
        control=d,
        shape=d,
        residual=ufl.inner(stress, ufl.grad(v)) * dx + FORCE / LOADED * v[1] * part.ds("load"),
        bcs=[fem.dirichletbc(np.zeros(2), clamped, V)],
        objective=po.Integral(1 / ((2 - ARM) * ARM) * dx, name="volume fraction"),
        constraints=[
            po.Pointwise(von_mises, corners, region=part.dx("body"), name="stress") <= limit
        ],
        finer=lambda: stated(part, limit, degree + 1),
    )
