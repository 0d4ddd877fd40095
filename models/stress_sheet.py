"""The lightest cantilever sheet with a von Mises limit in every cell, in unit data."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po


def problem(nx: int = 64, check: bool = False) -> po.Problem:
    """Size the sheet [0, 2] x [0, 1], clamped on the left and pulled down on the right.

    Args:
        nx: Cells along the sheet. There are half as many across it.
        check: Whether to end with an analysis on cells of half the size.
    """
    if not isinstance(nx, int | np.integer) or nx <= 0 or nx % 2:
        raise po.ProblemError(f"nx must be a positive even integer, such as 64; got {nx!r}.")

    sheet = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0.0, 0.0), (2.0, 1.0)], (nx, nx // 2), mesh.CellType.quadrilateral
    )
    left = mesh.locate_entities_boundary(sheet, 1, lambda x: np.isclose(x[0], 0.0))
    right = mesh.locate_entities_boundary(sheet, 1, lambda x: np.isclose(x[0], 2.0))
    ds = ufl.Measure("ds", sheet, subdomain_data=mesh.meshtags(sheet, 1, right, 1))

    V = fem.functionspace(sheet, ("Lagrange", 1, (2,)))
    cells = fem.functionspace(sheet, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    thickness = fem.Function(cells, name="thickness")
    thickness.x.array[:] = 20.0

    E, nu = 1.0, 0.3
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    von_mises_squared = 1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2

    return po.Problem(
        state=u,
        control=thickness,
        residual=thickness * ufl.inner(stress, ufl.grad(v)) * ufl.dx + v[1] * ds(1),
        bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)],
        objective=thickness * ufl.dx,
        bounds=(0.1, 200.0),
        constraints=[
            po.Pointwise(von_mises_squared, cells, name="squared von Mises stress") <= 1.0
        ],
        finer=(lambda: problem(2 * nx)) if check else None,
    )
