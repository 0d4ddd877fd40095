"""The lightest aluminium L-bracket with a von Mises limit in every cell, in SI units."""

from importlib.resources import files

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.topology import helmholtz_filter

RESUME_ADVICE = (
    "A bracket that was begun without the filter goes on with --set radius=0, "
    "but that design does not hold its load."
)


def problem(
    load: float = 5e3,
    allowable: float = 150e6,
    thinnest: float = 0.5e-3,
    thickest: float = 20e-3,
    radius: float = 10e-3,
    edges: bool = False,
) -> po.Problem:
    """Size a plate in plane stress, held along its top and pulled down at its tip.

    The thickness that carries the load is a state: a local mean of the control. docs/bracket.md
    says what a finer analysis finds in the result.

    Args:
        load: Total force on the tip, in N.
        allowable: Limit on the von Mises stress at the centre of each cell, in Pa.
        thinnest: Least thickness, in m.
        thickest: Greatest thickness, in m. The design starts from it.
        radius: That of the filter, in m. With 0 the control itself is the thickness, and forms a
            checkerboard whose true stress is nearly twice the limit.
        edges: Whether to limit the stress at the boundary too, where it peaks in the fillet.
    """
    if thinnest <= 0:
        raise po.ProblemError(
            f"thinnest must be positive, or cells lose all stiffness: {thinnest}."
        )
    if not 0 <= radius < np.inf:
        raise po.ProblemError(f"radius must be a length in m, or 0 for no filter; got {radius!r}.")

    part = po.read_mesh(str(files("pdeopt.meshes") / "bracket.msh"), MPI.COMM_WORLD)
    V = fem.functionspace(part.mesh, ("Lagrange", 1, (2,)))
    nodes = fem.functionspace(part.mesh, ("Lagrange", 1))
    cells = fem.functionspace(part.mesh, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    thickness = fem.Function(nodes if radius else cells, name="thickness")
    control = fem.Function(cells, name="unfiltered thickness") if radius else thickness
    control.x.array[:] = thickness.x.array[:] = thickest

    E, nu, density = 7e10, 0.33, 2700.0
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    limited = [po.Pointwise(von_mises, cells, name="von Mises stress")]
    if edges:
        limited.append(po.Pointwise(von_mises, nodes, region=_rim(part.mesh), name="edge stress"))

    traction = fem.Constant(part.mesh, (0.0, -load / 0.02))  # the loaded edge is 20 mm long
    internal = thickness * ufl.inner(stress, ufl.grad(v)) * part.dx()
    equilibrium = internal - ufl.dot(traction, v) * part.ds("load")
    clamped = fem.locate_dofs_topological(V, 1, part.facets("clamp"))

    return po.Problem(
        state=[thickness, u] if radius else u,
        control=control,
        residual=(
            [helmholtz_filter(control, thickness, radius), equilibrium] if radius else equilibrium
        ),
        bcs=[fem.dirichletbc(np.zeros(2), clamped, V)],
        objective=density * thickness * ufl.dx(degree=2),
        bounds=(thinnest, thickest),
        constraints=[each <= allowable for each in limited],
    )


def _rim(plate: mesh.Mesh) -> ufl.Measure:
    """The measure of the cells that have a side on the boundary."""
    plate.topology.create_connectivity(1, 2)
    sides = mesh.exterior_facet_indices(plate.topology)
    rim = np.unique(mesh.compute_incident_entities(plate.topology, sides, 1, 2))
    return ufl.Measure("dx", plate, subdomain_data=mesh.meshtags(plate, 2, rim, 1))(1)
