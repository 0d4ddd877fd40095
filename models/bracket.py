"""The lightest aluminium L-bracket with a von Mises limit in every cell, in SI units."""

from importlib.resources import files

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeopt as po


def problem(
    load: float = 5e3, allowable: float = 150e6, thinnest: float = 0.5e-3, thickest: float = 20e-3
) -> po.Problem:
    """Size a plate in plane stress, held along its top and pulled down at its tip.

    Args:
        load: Total force on the tip, in N.
        allowable: Limit on the von Mises stress, in Pa.
        thinnest: Least thickness, in m.
        thickest: Greatest thickness, in m. The design starts from it.
    """
    if thinnest <= 0:
        raise po.ProblemError(
            f"thinnest must be positive, or cells lose all stiffness: {thinnest}."
        )

    part = po.read_mesh(str(files("pdeopt.meshes") / "bracket.msh"), MPI.COMM_WORLD)
    V = fem.functionspace(part.mesh, ("Lagrange", 1, (2,)))
    cells = fem.functionspace(part.mesh, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    thickness = fem.Function(cells, name="thickness")
    thickness.x.array[:] = thickest

    E, nu, density = 7e10, 0.33, 2700.0
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)

    traction = fem.Constant(part.mesh, (0.0, -load / 0.02))  # the loaded edge is 20 mm long
    internal = thickness * ufl.inner(stress, ufl.grad(v)) * part.dx()
    external = ufl.dot(traction, v) * part.ds("load")
    clamped = fem.locate_dofs_topological(V, 1, part.facets("clamp"))

    return po.Problem(
        state=u,
        control=thickness,
        residual=internal - external,
        bcs=[fem.dirichletbc(np.zeros(2), clamped, V)],
        objective=density * thickness * part.dx(),
        bounds=(thinnest, thickest),
        constraints=[po.Pointwise(von_mises, cells, name="von Mises stress") <= allowable],
    )
