"""The reduced functional, against plain DOLFINx and against its promised cost."""

import basix.ufl
import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from problems import (
    COMM,
    function,
    integrate,
    largest,
    on_boundary,
    owned,
    semilinear,
    semilinear_parts,
    sheet,
    square,
    tagged,
)

import pdeopt as po

pytestmark = pytest.mark.parallel


def spent(rf, before):
    return {
        name: count - before[name] for name, count in rf.counts.items() if count != before[name]
    }


def poisson(**others):
    V = fem.functionspace(square(), ("P", 1))
    u, q, v = fem.Function(V), function(V, 1.0), ufl.TestFunction(V)
    load, level = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    problem = po.Problem(
        state=u,
        control=q,
        residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) - load * q * v) * ufl.dx,
        objective=u * ufl.dx,
        bcs=[fem.dirichletbc(level, on_boundary(V), V)],
        **{name: make(V) for name, make in others.items()},
    )
    return problem, load, level


@pytest.mark.parametrize("build", [sheet, lambda: semilinear("state")])
def test_ten_hessian_products_cost_twenty_solves(build, monkeypatch):
    rf = po.ReducedFunctional(build())
    monkeypatch.delattr(ffcx.codegeneration.jit, "compile_forms")
    x, multipliers = rf.start + 1, np.ones_like(rf.limits[0])
    rf.derivative(x, multipliers)
    before = rf.counts
    for v in np.random.default_rng(0).normal(size=(10, len(x))):
        rf.hessian(x, v, multipliers)
    assert spent(rf, before) == {"linear_solves": 20, "hessian_products": 10}


def test_a_linear_state_is_factored_once_for_each_point():
    rf = po.ReducedFunctional(sheet())
    before = rf.counts
    for _ in range(2):
        rf(rf.start), rf.derivative(rf.start, np.ones_like(rf.limits[0]))
    assert spent(rf, before) == {"state_solves": 1, "linear_solves": 2, "factorizations": 1}


def test_a_constant_jacobian_is_factored_once():
    rf = po.ReducedFunctional(poisson()[0])
    for factor in (1, 2, 3):
        rf.derivative(factor * rf.start)
    assert (rf.counts["state_solves"], rf.counts["factorizations"]) == (3, 1)


def test_dropped_petsc_objects_are_released():
    destroyed = []

    class Witness:
        def destroy(self, matrix):
            destroyed.append(True)

    problem, *_ = poisson()
    PETSc.Mat().createPython((2, 2), Witness(), comm=problem.state.function_space.mesh.comm)
    rf = po.ReducedFunctional(problem)
    rf(rf.start)
    assert destroyed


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


def test_changed_data_is_noticed():
    problem, load, level = poisson()
    rf = po.ReducedFunctional(problem)
    value = rf(rf.start)
    load.value = 3.0
    assert rf(rf.start) == pytest.approx(3 * value)
    level.value = 1.0
    assert rf(rf.start) == pytest.approx(3 * value + 1)


def weighted(V):
    return (
        (1 + ufl.SpatialCoordinate(V.mesh)[0]) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    )


@pytest.mark.parametrize(
    ("choice", "squared_norm"),
    [
        (lambda V: "L2", lambda g: g**2),
        (lambda V: "H1", lambda g: g**2 + ufl.dot(ufl.grad(g), ufl.grad(g))),
        (weighted, lambda g: (1 + ufl.SpatialCoordinate(g.function_space.mesh)[0]) * g**2),
    ],
    ids=["L2", "H1", "form"],
)
def test_the_riesz_map_represents_the_derivative(choice, squared_norm):
    problem, *_ = poisson(inner_product=choice)
    rf, gradient = po.ReducedFunctional(problem), fem.Function(problem.control.function_space)
    derivative = rf.derivative(rf.start)
    owned(gradient)[:] = rf.riesz(derivative)
    gradient.x.scatter_forward()
    pairing = COMM.allreduce(derivative @ owned(gradient))
    assert integrate(squared_norm(gradient) * ufl.dx) == pytest.approx(pairing, rel=1e-10)


def test_a_boundary_control_is_measured_on_the_boundary():
    V = fem.functionspace(square(), ("P", 1))
    u, g, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    ds = tagged(V.mesh, "ds", lambda x: np.isclose(x[0], 0))
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx - g * v * ds(1)
    rf = po.ReducedFunctional(po.Problem(state=u, control=g, residual=F, objective=u * ufl.dx))
    # Testing with v = 1 shows that the objective is the integral of g.
    on_edge = np.isclose(V.tabulate_dof_coordinates()[: len(rf.start), 0], 0)
    assert rf.riesz(rf.derivative(rf.start)) == pytest.approx(1.0 * on_edge, abs=1e-10)


def test_multigrid_gives_the_derivatives_of_the_direct_solver():
    direct, iterative = sheet(32), sheet(32)
    iterative.petsc_options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 60}
    first, second = (po.ReducedFunctional(problem) for problem in (direct, iterative))
    w = np.ones(len(first.limits[0]))
    expected = first.hessian(first.start, first.start, w)
    assert largest(abs(second.hessian(first.start, first.start, w) - expected)) < 1e-7 * largest(
        abs(expected)
    )


def test_a_large_boundary_displacement_is_not_imposed_as_a_kink():
    domain = mesh.create_unit_square(COMM, 10, 10)
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, mu = fem.Function(V), fem.Constant(domain, 1.0)
    F = ufl.Identity(2) + ufl.grad(u)
    energy = (mu * (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F))) + ufl.ln(ufl.det(F)) ** 2) * ufl.dx(
        degree=1
    )
    squeeze = fem.dirichletbc(
        function(V, lambda x: np.array([-0.3 * x[0], 0 * x[0]])), on_boundary(V)
    )
    problem = po.Problem(
        state=u,
        control=mu,
        residual=ufl.derivative(energy, u),
        objective=u[0] * ufl.dx,
        bcs=[squeeze],
    )
    rf = po.ReducedFunctional(problem)
    assert rf(rf.start) == pytest.approx(-0.15)


@pytest.mark.parametrize("pressure", [1.0, 1e9, 1e15])
def test_a_field_of_small_numbers_converges_beside_one_of_large_numbers(pressure):
    domain = mesh.create_unit_interval(COMM, 8)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )
    w, source = fem.Function(W), fem.Constant(domain, 10.0)
    (p, c), (q, d) = ufl.split(w), ufl.TestFunctions(W)
    load = fem.Constant(domain, pressure) * ufl.SpatialCoordinate(domain)[0]
    residual = (p.dx(0) * q.dx(0) + (p - load) * q + (c + c**3 - source) * d) * ufl.dx
    rf = po.ReducedFunctional(
        po.Problem(state=w, control=source, residual=residual, objective=c * ufl.dx)
    )
    for root in (2.0, 2.001, 0.0):
        assert rf(np.full_like(rf.start, root + root**3)) == pytest.approx(root, abs=1e-11)


def test_newton_stops_at_the_noise_of_a_tiny_strain():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("P", 1))
    u, v, pull = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1e-9)
    stretch = 1 + u.dx(0)
    residual = (stretch - 1 / stretch) * v.dx(0) * ufl.dx - pull * v * ufl.dx
    held = fem.dirichletbc(0.0, on_boundary(V, lambda x: x[0] < 0.5), V)
    rf = po.ReducedFunctional(
        po.Problem(state=u, control=pull, residual=residual, objective=u * ufl.ds, bcs=[held])
    )
    for factor in (1, 1 + 1e-12, 2):
        assert rf(factor * rf.start) == pytest.approx(factor * 0.25e-9, rel=1e-5, abs=0)


def test_limits_and_bounds_may_be_arrays_and_views():
    parts = semilinear_parts()
    u, domain = parts["state"], parts["state"].function_space.mesh
    pair = function(
        fem.functionspace(domain, ("P", 1, (2,))), lambda x: np.array([0 * x[0], 3 + 0 * x[0]])
    )
    mean = po.Integral(u * ufl.dx)
    slope = po.Pointwise(ufl.grad(u), fem.functionspace(domain, ("DG", 0, (2,))))
    limits = [np.array(2.0) >= mean, slope <= (4, 5)]
    rf = po.ReducedFunctional(po.Problem(**parts, bounds=(None, pair.sub(1)), constraints=limits))
    assert set(rf.bounds[1]) == {3.0}
    assert set(
        np.concatenate(COMM.allgather(rf.limits[1] - rf.constraints(rf.start))).round(12)
    ) == {2, 4, 5}
