"""Several state equations against the same ones in a mixed space, and adjoints that are skipped."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import COMM, function, largest, on_boundary, owned, solve, square

import pdeopt as po

pytestmark = pytest.mark.parallel


def forms(a, b, q, test_a, test_b):
    """A smoothed source a drives a nonlinear equation for b."""
    first = (0.01 * ufl.dot(ufl.grad(a), ufl.grad(test_a)) + (a - q) * test_a) * ufl.dx
    second = (1 + a**2) * ufl.dot(ufl.grad(b), ufl.grad(test_b)) + (b**3 - 10 * a) * test_b
    objective = ((b - 0.3) ** 2 + 1e-2 * a**2 + 1e-3 * q**2) * ufl.dx
    return first, second * ufl.dx, objective


def chain(**changes):
    """Listed against the order of their dependence."""
    domain = square()
    V, W = (fem.functionspace(domain, ("P", 1)) for _ in range(2))
    a, b, q = fem.Function(V, name="source"), fem.Function(W, name="heat"), function(V, 0.5)
    first, second, objective = forms(a, b, q, ufl.TestFunction(V), ufl.TestFunction(W))
    parts = {
        "state": [b, a],
        "control": q,
        "residual": [second, first],
        "objective": objective,
        "bcs": [fem.dirichletbc(0.0, on_boundary(W), W)],
    }
    return po.Problem(**parts | {name: change(parts) for name, change in changes.items()})


@pytest.fixture(scope="module")
def mixed_optimum():
    domain = square()
    element = basix.ufl.element("P", domain.basix_cell(), 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    w, q = fem.Function(W), function(fem.functionspace(domain, element), 0.5)
    first, second, objective = forms(*ufl.split(w), q, *ufl.TestFunctions(W))
    wall = fem.dirichletbc(0.0, on_boundary(W.sub(1)), W.sub(1))
    return solve(
        po.Problem(state=w, control=q, residual=first + second, objective=objective, bcs=[wall]),
        tol=1e-9,
    )


def test_the_derivatives_pass_through_both_equations():
    assert po.taylor_test(chain()).rates == pytest.approx((1, 2, 3), abs=0.15)


@pytest.mark.parametrize("method", ["tron", "rom", "homotopy", "auglag"])
def test_the_optimum_is_that_of_the_mixed_form(method, mixed_optimum):
    result = solve(chain(), method, tol=1e-9)
    assert result.objective == pytest.approx(mixed_optimum.objective, rel=1e-10)
    assert largest(abs(result.x - mixed_optimum.x)) < 1e-5


def test_each_equation_may_have_its_own_solver(mixed_optimum):
    problem = chain(petsc_options=lambda _: [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
    assert solve(problem).objective == pytest.approx(mixed_optimum.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residual": lambda p: p["residual"][:1]}, "2 states and 1 residuals"),
        ({"state": lambda p: p["state"][:1] * 2}, "listed twice"),
        ({"petsc_options": lambda _: [None] * 3}, "for each state"),
        ({"bcs": lambda p: [p["bcs"]]}, "one list for each state"),
        (
            {
                "residual": lambda p: [
                    p["residual"][0],
                    ufl.replace(p["residual"][1], {p["control"]: p["state"][0]}),
                ]
            },
            "'(heat|source)' and .* depend on each other",
        ),
    ],
)
def test_a_faulty_list_is_refused(changes, message):
    with pytest.raises(po.ProblemError, match=message):
        chain(**changes)


def conduction(observed):
    """The objective weighs the temperature by `observed`, and the load is x."""
    domain = square()
    V = fem.functionspace(domain, ("P", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), function(V, lambda x: 1 + x[1])
    load, weight = function(V, lambda x: x[0]), function(V, observed)
    return po.Problem(
        state=u,
        control=k,
        residual=(k * ufl.dot(ufl.grad(u), ufl.grad(v)) - load * v) * ufl.dx,
        objective=weight * u * ufl.dx,
        bcs=[fem.dirichletbc(0.0, on_boundary(V), V)],
    )


@pytest.mark.parametrize(
    ("observed", "solves"),
    [(lambda x: -7 * x[0], 1), (lambda x: x[1], 2), (lambda x: x[0] + 1e-7 * x[1], 2)],
    ids=["self-adjoint", "not", "nearly"],
)
def test_the_adjoint_solve_is_skipped_only_if_the_problem_is_self_adjoint(observed, solves):
    problem = conduction(observed)
    rf = po.ReducedFunctional(problem)
    rf.derivative(rf.start)
    assert rf.counts["linear_solves"] == solves
    rf.hessian(rf.start, np.random.default_rng(COMM.rank).normal(size=len(owned(problem.control))))
    assert rf.counts["linear_solves"] == 2 * solves
    assert po.taylor_test(problem).passed
