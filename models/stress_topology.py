"""The lightest L-bracket whose stress is within a limit in every cell, in the plane and in 3D.

The data are those of Giraldo-Londoño and Paulino, "PolyStress: a Matlab implementation for topology
optimization with local stress constraints using the augmented Lagrangian method".
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive
from pdeopt.topology import heaviside, helmholtz_filter, simp, stress_limit

ARM, DEPTH, LOADED = 0.4, 0.1, 0.06  # The width of both arms, and the length that bears the force.
YOUNG, POISSON, FORCE = 70e3, 0.25, 2.0  # The force is per unit of depth.
SINGULARITY = 0.455  # Beside a corner of 270°, the stress grows as this power of 1 / distance.
COARSEST = {"plane": 70, "solid": 50}  # Coarser meshes than these lose members.
FORESEEN = {"plane": 280, "solid": 100}  # A coarser mesh foresees the corner's stress on this one.
MOST_CHECKED = 100_000  # Cells. A check of more could need more memory than the machine has.
SOLVERS = {  # For the filter, and for the displacement.
    "plane": None,
    "solid": [{"ksp_type": "cg", "pc_type": "jacobi"}, {"ksp_type": "cg", "pc_type": "mg"}],
}


def problem(
    case: str = "plane",
    n: int = 100,
    limit: float = 100.0,
    radius: float = 0.035,
    check: bool = True,
) -> po.Problem:
    """Minimise the volume fraction. See docs/stress-topology.md.

    Args:
        case: plane, in plane stress; or solid, with a depth of 0.1.
        n: Cells along the unit side.
        limit: That of the von Mises stress.
        radius: That of the filter.
        check: Whether to end with an analysis on cells of half the size, if those are at most
            100,000.
    """
    if case not in SOLVERS:
        raise po.ProblemError(f"case must be one of {', '.join(SOLVERS)}, not {case!r}.")
    require_counts(10, n=n)
    require_positive(limit=limit, radius=radius)
    bracket = _problem(case, n, limit, radius, finest=n)
    finer_cells = (2 - ARM) * ARM * (2 * n) ** 2 * (DEPTH * 2 * n if case == "solid" else 1)
    if check and finer_cells <= MOST_CHECKED:
        bracket.finer = lambda: _problem(case, 2 * n, limit, radius, finest=2 * n)
    return bracket


def _problem(case: str, n: int, limit: float, radius: float, finest: int) -> po.Problem:
    domain = bracket_mesh(n, is_solid=case == "solid")
    dimension, dx = domain.topology.dim, ufl.dx(domain, degree=2)
    V = fem.functionspace(domain, ("Lagrange", 1, (dimension,)))
    cells = fem.functionspace(domain, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    density = fem.Function(cells, name="density")
    density.x.array[:] = 0.5
    filtered = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="filtered density")
    solid = heaviside(filtered)

    lame = POISSON / (1 - POISSON * (dimension - 1))
    strain = ufl.sym(ufl.grad(u))
    stress = YOUNG / (1 + POISSON) * (strain + lame * ufl.tr(strain) * ufl.Identity(dimension))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    internal = simp(solid, 3.5, void=1e-4) * ufl.inner(stress, ufl.grad(v)) * dx
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1.0))
    volume = (2 - ARM) * ARM * (DEPTH if case == "solid" else 1.0)
    coarser = max(n // 2, COARSEST[case])
    has_coarser = n >= 1.4 * coarser
    # Its corners show a coarse cell the peaks that finer cells will find in each notch.
    points = cells if has_coarser or n == finest else fem.functionspace(domain, ("DG", 1))
    limits = _limit(cells, limit, n, n if n == finest else max(finest, FORESEEN[case]))
    return po.Problem(
        state=[filtered, u],
        control=density,
        residual=[
            helmholtz_filter(density, filtered, fem.Constant(domain, float(radius))),
            internal + FORCE / LOADED * _load(domain) * v[1] * _tip(domain),
        ],
        bcs=[fem.dirichletbc(np.zeros(dimension), top, V)],
        objective=solid / volume * dx,
        bounds=(0.0, 1.0),
        constraints=[stress_limit(von_mises, solid, limits, points)],
        solid=solid,
        petsc_options=SOLVERS[case],
        coarser=(lambda: _problem(case, coarser, limit, radius, finest)) if has_coarser else None,
    )


def bracket_mesh(n: int, *, is_solid: bool) -> mesh.Mesh:
    """The unit square less (0.4, 1)², in squares or cubes whose side is as near 1/n as fits."""
    inner = round(ARM * n)
    side = np.append(np.linspace(0, ARM, inner + 1), np.linspace(ARM, 1, n - inner + 1)[1:])
    axes = [side, side] + [np.linspace(0, DEPTH, max(round(DEPTH * n), 1) + 1)] * is_solid
    shape = [len(axis) for axis in axes]
    first = np.indices([count - 1 for count in shape]).reshape(len(axes), -1)
    first = first[:, (first[0] < inner) | (first[1] < inner)]
    corners = np.indices([2] * len(axes)).reshape(len(axes), -1)[::-1]  # x runs fastest.
    numbers = np.ravel_multi_index(tuple(first[:, :, None] + corners[:, None, :]), shape)
    used, cells = np.unique(numbers, return_inverse=True)
    points = np.column_stack(
        [a[i] for a, i in zip(axes, np.unravel_index(used, shape), strict=True)]
    )
    kind = "hexahedron" if is_solid else "quadrilateral"
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(len(axes),)))
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    return mesh.create_mesh(MPI.COMM_WORLD, cells.reshape(numbers.shape)[own], element, points[own])


def _limit(cells: fem.FunctionSpace, limit: float, n: int, finest: int) -> fem.Function:
    """The limit, which a mesh before the finest lowers in the cells at the re-entrant corner.

    The stress there grows as the mesh is refined. A coarse design that is not told so leans on the
    corner, and is too set in its layout to leave it later.
    """
    at_corner = np.all(np.abs(cells.tabulate_dof_coordinates()[:, :2] - ARM) < 1 / n, axis=1)
    field = fem.Function(cells, name="limit")
    field.x.array[:] = limit * np.where(at_corner, (n / finest) ** SINGULARITY, 1.0)
    return field


def _tip(domain: mesh.Mesh) -> ufl.Measure:
    """The upper face of the arm."""
    side = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, side, lambda x: np.isclose(x[1], ARM))
    return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, side, facets, 1))(1)


def _load(domain: mesh.Mesh) -> fem.Function:
    """The share of each cell's length that lies under the force, so that any mesh bears it all."""
    share = fem.Function(fem.functionspace(domain, ("DG", 0)), name="loaded share")
    x = domain.geometry.x[domain.geometry.dofmaps[0], 0]
    left, right = x.min(axis=1), x.max(axis=1)
    share.x.array[share.function_space.dofmap.list[:, 0]] = np.clip(
        (right - (1 - LOADED)) / (right - left), 0, 1
    )
    return share
