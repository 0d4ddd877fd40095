"""The lightest clamped aluminium plate under pressure, with a von Mises limit in every cell."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po

HALF_SIDE, PRESSURE, START = 0.16, 0.4e6, 5e-3
YOUNG, POISSON, DENSITY, YIELD = 73.1e9, 0.33, 2780.0, 326e6


def problem(n: int = 20, smoothing: float = 0.03, check: bool = False) -> po.Problem:
    """Size a quarter of a square Reissner-Mindlin plate, clamped along x = 0 and y = 0.

    The objective is the quarter's mass in kg, plus a penalty on the slope of the thickness.

    Args:
        n: Cells along each side of the quarter.
        smoothing: The penalty's length scale, in m. With 0 the objective is the mass alone, and
            has many local minima, with ribs as narrow as the cells.
        check: Whether to end with an analysis on cells of half the size.
    """
    if not isinstance(n, int | np.integer) or n < 2:
        raise po.ProblemError(f"n must be an integer of at least 2, such as 20; got {n!r}.")
    if not 0 <= smoothing < np.inf:
        raise po.ProblemError(f"smoothing must be a length in m, or 0; got {smoothing!r}.")

    plate = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0.0, 0.0), (HALF_SIDE, HALF_SIDE)], (n, n), mesh.CellType.quadrilateral
    )
    V = fem.functionspace(plate, ("Lagrange", 1, (3,)))
    cells = fem.functionspace(plate, ("DG", 0))
    u, v = fem.Function(V, name="rotations and deflection"), ufl.TestFunction(V)
    thickness = fem.Function(cells, name="thickness")
    thickness.x.array[:] = START

    # For linear f and g, a cell's mean of f g is f g + spread ∇f·∇g at its midpoint. So one
    # quadrature point is exact, and the stress limit can see the whole cell.
    h = fem.Constant(plate, HALF_SIDE / n)  # As a Constant, it lets every n share compiled forms.
    spread = h**2 / 12

    (curvature, shear), (test_curvature, test_shear) = _strains(u), _strains(v)
    stress_per_depth = (YOUNG / (1 - POISSON**2)) * (
        (1 - POISSON) * curvature + POISSON * ufl.tr(curvature) * ufl.Identity(2)
    )
    within = ufl.inner(ufl.grad(stress_per_depth), ufl.grad(test_curvature))
    bending = thickness**3 / 12 * (ufl.inner(stress_per_depth, test_curvature) + spread * within)

    # MITC4: each shear strain is held constant along its own direction, so the plate cannot lock.
    across = sum(shear[i].dx(1 - i) * test_shear[i].dx(1 - i) for i in (0, 1))
    shear_stiffness = 5 / 6 * YOUNG / (2 * (1 + POISSON)) * thickness
    shearing = shear_stiffness * (ufl.dot(shear, test_shear) + spread * across)

    # The midpoint alone is blind to a cell that bends one way on one side and back on the other.
    stress = thickness / 2 * stress_per_depth
    variation = sum(_von_mises_squared(stress.dx(i)) for i in (0, 1))
    von_mises = ufl.sqrt(_von_mises_squared(stress) + spread * variation)

    squared_slope = ufl.jump(thickness) ** 2 / h * ufl.dS
    weight = fem.Constant(plate, DENSITY * smoothing**2 / START)

    return po.Problem(
        state=u,
        control=thickness,
        residual=(bending + shearing - PRESSURE * v[2]) * ufl.dx(degree=1),
        bcs=_supports(V),
        objective=DENSITY * thickness * ufl.dx + weight * squared_slope,
        bounds=(1e-3, 20e-3),
        constraints=[po.Pointwise(von_mises, cells, name="von Mises stress") <= YIELD],
        # The same jumps count twice on half the spacing, which the smaller length makes up for.
        finer=(lambda: problem(2 * n, smoothing / np.sqrt(2))) if check else None,
    )


def mass(thickness: fem.Function) -> float:
    """The quarter's mass in kg, without the penalty. Collective."""
    share = fem.assemble_scalar(fem.form(DENSITY * thickness * ufl.dx))
    return float(thickness.function_space.mesh.comm.allreduce(share))


def _strains(u: ufl.core.expr.Expr) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """The curvature and the transverse shear strain."""
    rotation, deflection = ufl.as_vector([u[0], u[1]]), u[2]
    return ufl.sym(ufl.grad(rotation)), ufl.grad(deflection) - rotation


def _von_mises_squared(stress: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return 1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2


def _supports(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Two clamped edges, and two lines of symmetry across which the plate does not rotate."""

    def dofs(space: fem.FunctionSpace, axis: int, position: float) -> np.ndarray:
        edge = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[axis], position))
        return fem.locate_dofs_topological(space, 1, edge)

    clamps = [fem.dirichletbc(np.zeros(3), dofs(V, i, 0.0), V) for i in (0, 1)]
    mirrors = [fem.dirichletbc(0.0, dofs(V.sub(i), i, HALF_SIDE), V.sub(i)) for i in (0, 1)]
    return clamps + mirrors
