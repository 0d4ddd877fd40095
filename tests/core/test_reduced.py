"""The reduced functional: its promised cost, its inner product, and changes of its data."""

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem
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
