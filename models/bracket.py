"""The lightest aluminium L-bracket with a von Mises limit in every cell, in SI units."""

from functools import partial
from importlib.resources import files

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.topology import helmholtz_filter

# The ends of the clamp and of the load.
SINGULAR = np.array([(0, 0.2), (0.08, 0.2), (0.2, 0.03), (0.2, 0.05)])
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
    check: bool = True,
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
        check: Whether to end with an analysis by quadratic elements, read at the cells' corners.
    """
    if thinnest <= 0:
        raise po.ProblemError(
            f"thinnest must be positive, or cells lose all stiffness: {thinnest}."
        )
    if not 0 <= radius < np.inf:
        raise po.ProblemError(f"radius must be a length in m, or 0 for no filter; got {radius!r}.")

    stated = partial(_problem, load, allowable, (thinnest, thickest), radius, edges)
    bracket = stated(degree=1)
    bracket.finer = partial(stated, degree=2) if check else None
    return bracket


def _problem(
    load: float,
    allowable: float,
    bounds: tuple[float, float],
    radius: float,
    edges: bool,
    degree: int,
) -> po.Problem:
    part = po.read_mesh(str(files("pdeopt.meshes") / "bracket.msh"), MPI.COMM_WORLD)
    V = fem.functionspace(part.mesh, ("Lagrange", degree, (2,)))
    nodes = fem.functionspace(part.mesh, ("Lagrange", 1))
    cells = fem.functionspace(part.mesh, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    thickness = fem.Function(nodes if radius else cells, name="thickness")
    control = fem.Function(cells, name="unfiltered thickness") if radius else thickness
    control.x.array[:] = thickness.x.array[:] = bounds[1]

    E, nu, density = 7e10, 0.33, 2700.0
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    points = fem.functionspace(part.mesh, ("DG", degree - 1))
    inside = None if degree == 1 else _measure(part.mesh, _regular(part.mesh))
    limited = [po.Pointwise(von_mises, points, region=inside, name="von Mises stress")]
    if edges:
        rim = (
            _rim(part.mesh) if degree == 1 else np.intersect1d(_rim(part.mesh), _regular(part.mesh))
        )
        region = _measure(part.mesh, rim)
        limited.append(po.Pointwise(von_mises, nodes, region=region, name="edge stress"))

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
        bounds=bounds,
        constraints=[each <= allowable for each in limited],
    )


def _rim(plate: mesh.Mesh) -> np.ndarray:
    """The cells that have a side on the boundary."""
    plate.topology.create_connectivity(1, 2)
    sides = mesh.exterior_facet_indices(plate.topology)
    return np.unique(mesh.compute_incident_entities(plate.topology, sides, 1, 2))


def _regular(plate: mesh.Mesh) -> np.ndarray:
    """The cells that keep 3 mm from the points where the exact stress is infinite."""
    return mesh.locate_entities(
        plate, 2, lambda x: np.linalg.norm(x[:2].T - SINGULAR[:, None], axis=2).min(axis=0) > 3e-3
    )


def _measure(plate: mesh.Mesh, cells: np.ndarray) -> ufl.Measure:
    return ufl.Measure("dx", plate, subdomain_data=mesh.meshtags(plate, 2, cells, 1))(1)
