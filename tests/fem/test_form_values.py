"""A problem's state, objective and constraints, against plain DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from problems import (
    COMM,
    function,
    integrate,
    on_boundary,
    owned,
    semilinear_parts,
)

import pdeopt as po

pytestmark = pytest.mark.parallel


def test_the_state_is_that_of_dolfinx_with_overlapping_conditions():
    parts = semilinear_parts()
    u, q, V = parts["state"], parts["control"], parts["state"].function_space
    q.interpolate(lambda x: 30 * x[0])
    parts["bcs"] = [
        fem.dirichletbc(function(V, lambda x: 1 + x[1]), on_boundary(V)),
        fem.dirichletbc(-1.0, on_boundary(V, lambda x: np.isclose(x[0], 0)), V),
    ]
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-13}
    NonlinearProblem(
        parts["residual"], u, bcs=parts["bcs"], petsc_options=options, petsc_options_prefix="peer_"
    ).solve()
    expected, value = u.x.array.copy(), integrate(parts["objective"])

    u.x.array[:] = 0
    assert po.ReducedFunctional(po.Problem(**parts))(owned(q)) == pytest.approx(value, rel=1e-11)
    assert u.x.array == pytest.approx(expected, abs=1e-10)


def test_pointwise_values_are_those_of_interpolation():
    parts = semilinear_parts()
    u, domain = parts["state"], parts["state"].function_space.mesh
    pairs = [
        (ufl.grad(u), fem.functionspace(domain, ("DG", 0, (2,)))),
        (ufl.sin(u), fem.functionspace(domain, ("P", 2))),
    ]
    limits = [po.Pointwise(*pair) <= 1 for pair in pairs]
    rf = po.ReducedFunctional(po.Problem(**parts, constraints=limits))
    values = rf.constraints(rf.start + 20)
    expected = [fem.Function(space) for _, space in pairs]
    for f, (expression, space) in zip(expected, pairs, strict=True):
        f.interpolate(fem.Expression(expression, space.element.interpolation_points))
    assert values == pytest.approx(np.concatenate([owned(f) for f in expected]), abs=1e-13)


def test_expressions_of_integrals_have_their_arithmetic_value():
    parts = semilinear_parts()
    u, q = parts["state"], parts["control"]
    u.function_space.mesh.geometry.x[:] *= 3  # So that the volume is not one.
    forms, weight = (u**2 * ufl.dx, q * ufl.dx), fem.Constant(u.function_space.mesh, 0.5)

    def formula(a, b, weight):
        return 1 - np.float64(2) * a + weight * (b - 3) ** 2 / a + np.log(b) * np.exp(-a) + 2**a

    parts["objective"] = formula(*map(po.Integral, forms), weight)
    rf = po.ReducedFunctional(po.Problem(**parts))
    assert rf(rf.start + 1) == pytest.approx(formula(*map(integrate, forms), 0.5), rel=1e-12)


def test_a_one_point_rule_beside_another():
    V = fem.functionspace(
        mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral), ("P", 1)
    )
    u, q = fem.Function(V), function(V, lambda x: x[0] * x[1])
    objective = u**2 * ufl.dx(degree=2) + u * ufl.dx(degree=1)
    problem = po.Problem(
        state=u, control=q, residual=(u - q) * ufl.TestFunction(V) * ufl.dx, objective=objective
    )
    assert po.ReducedFunctional(problem)(owned(q)) == pytest.approx(1 / 9 + 1 / 4)
