"""Wrong input is refused with its cause, and a run that cannot succeed says why."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    COMM,
    algebraic,
    function,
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


def space(p, *element):
    return fem.functionspace(p["state"].function_space.mesh, element or ("P", 1))


def spoiled_on_last_rank(f, value):
    if COMM.rank == COMM.size - 1:
        f.x.array[0] = value
    return f


def nowhere(p):
    return tagged(space(p).mesh, "dx", lambda x: x[0] > 2)(1)


WRONG = {
    "appears in no form": lambda p: {"control": fem.Function(space(p))},
    "Control 1 of the list appears in no": lambda p: {
        "control": [p["control"], fem.Constant(space(p).mesh, 1.0)]
    },
    "must be a fem.Function or": lambda p: {"control": 2 * p["control"]},
    "listed twice": lambda p: {"control": [p["control"]] * 2},
    "There is no control": lambda p: {"control": []},
    "crossed in 169 of 169": lambda p: {"bounds": (1, 0)},
    "crossed in 1 of 169": lambda p: {
        "bounds": (spoiled_on_last_rank(function(space(p), 0.0), 2), 1)
    },
    "bounds hold NaN": lambda p: {"bounds": (np.nan, 1)},
    "bound in another space": lambda p: {"bounds": (fem.Function(space(p, "DG", 0)), None)},
    "cannot take the bound": lambda p: {"bounds": ("low", 1)},
    r"must be \(lower, upper\)": lambda p: {"bounds": 3},
    "residual must be a form of rank 1, but has a term of rank 0": lambda p: {
        "residual": p["objective"]
    },
    "residual must be a form of rank 1, but has a term of rank 2": lambda p: {
        "residual": ufl.derivative(p["residual"], p["state"])
    },
    "objective must be a form of rank 0": lambda p: {"objective": p["residual"]},
    "Multiply it by a measure": lambda p: {"objective": p["state"] ** 2},
    "test function must be in": lambda p: {
        "residual": p["state"] * ufl.TestFunction(space(p, "P", 2)) * ufl.dx
    },
    "does not depend on the state": lambda p: {
        "residual": p["control"] * ufl.TestFunction(space(p)) * ufl.dx
    },
    "control starts with NaN": lambda p: {"control": spoiled_on_last_rank(p["control"], np.nan)},
    "state starts with NaN": lambda p: {"state": spoiled_on_last_rank(p["state"], np.inf)},
    "not on the state's space": lambda p: {
        "bcs": [fem.dirichletbc(0.0, np.zeros(0, "i4"), space(p, "P", 2))]
    },
    "the state as its value": lambda p: {"bcs": [fem.dirichletbc(p["state"], np.zeros(0, "i4"))]},
    "not a comparison": lambda p: {"constraints": [po.Integral(p["objective"])]},
    "two constraints": lambda p: {"constraints": [0 <= po.Integral(p["objective"]) <= 1]},
    "strict inequality": lambda p: {"constraints": [po.Integral(p["objective"]) < 1]},
    "limits hold NaN": lambda p: {
        "constraints": [po.Pointwise(p["state"], space(p)) <= np.inf * 0]
    },
    "has shape": lambda p: {"constraints": [po.Pointwise(ufl.grad(p["state"]), space(p)) <= 1]},
    "Lagrange, DG or quadrature": lambda p: {
        "constraints": [po.Pointwise(ufl.grad(p["state"]), space(p, "RT", 1)) <= 1]
    },
    "holds no cell": lambda p: {
        "constraints": [po.Pointwise(p["state"], space(p), region=nowhere(p)) <= 1]
    },
    "does not act within": lambda p: {"region": nowhere(p)},
    "'L2', 'H1' or a 2-form": lambda p: {"inner_product": "H2"},
    "must be symmetric": lambda p: {
        "inner_product": ufl.TrialFunction(space(p)).dx(0) * ufl.TestFunction(space(p)) * ufl.dx
    },
    "control in its bound": lambda p: {"bounds": (p["control"], None)},
    "lower components, upper components": lambda p: {"bounds": [(0, 1), (2, 3)]},
    "tag 1 but no MeshTags": lambda p: {"objective": p["state"] * ufl.dx(1)},
    "different meshes": lambda p: {
        "objective": fem.Function(fem.functionspace(square(2), ("P", 1))) * ufl.dx(space(p).mesh)
    },
    "not linear in the test function": lambda p: {
        "residual": p["residual"] + (ufl.TestFunction(p["state"].function_space) + 1) * ufl.dx
    },
    "holds a view": lambda p: {
        "control": [p["control"], wind := fem.Function(space(p, "P", 1, (2,)))],
        "objective": (wind[0] + wind.sub(1)) * ufl.dx,
    },
    "not with a Function": lambda p: {"objective": po.Integral(p["objective"]) * p["state"]},
    "outside the brackets": lambda p: {"constraints": [po.Pointwise(p["state"] <= 1, space(p))]},
    "must be a dict": lambda p: {"petsc_options": "lu"},
    "PETSc cannot use.*type gmrs": lambda p: {"petsc_options": {"ksp_type": "gmrs"}},
    "does not solve": lambda p: {"petsc_options": {"ksp_type": "preonly", "pc_type": "jacobi"}},
}


@pytest.mark.parametrize("cause", WRONG)
def test_wrong_problems(cause):
    parts = semilinear_parts()
    with pytest.raises(po.ProblemError, match=cause):
        po.Problem(**parts | WRONG[cause](parts))


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("Unknown method 'newton'.*homotopy", lambda p: po.minimize(p, "newton")),
        ("no option 'rnak'.*initial_nu", lambda p: po.Homotopy(rnak=3)),
        ("no option 'tolerance'.*tol", lambda p: po.minimize(p, tolerance=1e-3)),
        ("initial_nu", lambda p: po.Homotopy(initial_nu=-1)),
        ("tol must", lambda p: po.minimize(p, tol=np.nan)),
        ("max_iterations must", lambda p: po.minimize(p, max_iterations=2.5)),
        ("callback must", lambda p: po.minimize(p, callback=3)),
        ("Expected a pdeopt.Problem", lambda p: po.minimize(p.state)),
        ("starts with NaN", lambda p: (spoiled_on_last_rank(p.control, np.nan), po.minimize(p))),
        ("each rank owns", lambda p: po.ReducedFunctional(p)(owned(p.control)[COMM.rank == 0 :])),
    ],
)
def test_wrong_calls(cause, call):
    with pytest.raises(po.ProblemError, match=cause):
        call(semilinear())


def failure(problem, *arguments, **options):
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(problem, *arguments, verbose=False, **options)
    assert not result.converged
    return result


def test_a_mistyped_petsc_option_gets_a_warning():
    options = {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_pc_type": "sor", "ksp_rtoll": 1e-9}
    with pytest.warns(UserWarning, match=r"ignore the petsc_options \['ksp_rtoll'\]"):
        po.Problem(**semilinear_parts(), petsc_options=options)


def test_petsc_is_not_let_raise_at_a_failed_solve():
    options = {"snes_max_it": 1, "snes_error_if_not_converged": True}
    rf = po.ReducedFunctional(po.Problem(**semilinear_parts(), petsc_options=options))
    with pytest.raises(po.StateSolveError, match="DIVERGED_MAX_IT"):
        rf(rf.start + 100)


def neumann(**options):
    """Singular, but with a load that it can bear: at the start, nothing looks wrong."""
    parts = semilinear_parts()
    u, v = parts["state"], ufl.TestFunction(space(parts))
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) - parts["control"] * v) * ufl.dx
    return po.Problem(**parts | {"residual": residual, "bcs": []}, petsc_options=options)


def stokes(viscosity, *, enclosed):
    """A fluid at rest under its weight, whose pressure is 1 - y if the top is open."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(square(4), basix.ufl.mixed_element(parts))
    w, U, weight = (
        fem.Function(W),
        W.sub(0).collapse()[0],
        function(fem.functionspace(W.mesh, ("DG", 0)), 1.0),
    )
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    walls = on_boundary((W.sub(0), U), lambda x: enclosed | np.isclose(x[0] * (1 - x[0]) * x[1], 0))
    friction = fem.Constant(W.mesh, viscosity) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return po.Problem(
        state=w,
        control=weight,
        residual=(friction - p * ufl.div(v) - q * ufl.div(u) + weight * v[1]) * ufl.dx,
        objective=p * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(U), walls, W.sub(0))],
    )


@pytest.mark.parametrize("viscosity", [1e-6, 1.0, 1e21])
def test_a_saddle_point_is_not_singular(viscosity):
    rf = po.ReducedFunctional(stokes(viscosity, enclosed=False))
    assert rf(rf.start) == pytest.approx(0.5)


def test_a_soft_link_is_not_singular():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 20), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 1e-9, 1.0))
    residual = k * u.dx(0) * v.dx(0) * ufl.dx - v * ufl.ds
    held = fem.dirichletbc(0.0, on_boundary(V, lambda x: x[0] < 0.5), V)
    rf = po.ReducedFunctional(
        po.Problem(state=u, control=k, residual=residual, objective=u * ufl.ds, bcs=[held])
    )
    assert rf(rf.start) == pytest.approx(0.5e9, rel=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        neumann,
        lambda: neumann(ksp_type="cg", pc_type="gamg"),
        lambda: neumann(pc_type="jacobi", ksp_max_it=99),
        lambda: sheet(clamped=False),
        lambda: sheet(64, clamped=False, modulus=7e10),
        lambda: stokes(1.0, enclosed=True),
        lambda: stokes(1e21, enclosed=True),
    ],
)
def test_a_singular_state_operator(build):
    problem = build()
    start = problem.control.x.array.copy()
    result = failure(problem)
    assert result.status is po.Status.STATE_FAILED
    assert "singular" in result.message
    assert np.array_equal(problem.control.x.array, start)
    assert not problem.state.x.array.any()


def contradictory():
    parts = semilinear_parts()
    mean = po.Integral(parts["state"] * ufl.dx)
    return po.Problem(**parts, constraints=[mean >= 0.2, mean <= 0.1])


def boundary_value_above_its_limit():
    parts = semilinear_parts()
    return po.Problem(**parts, constraints=[po.Pointwise(parts["state"], space(parts)) <= -0.1])


@pytest.mark.parametrize(
    "build",
    [
        lambda: sheet(start=2, upper=3),
        contradictory,
        boundary_value_above_its_limit,
        lambda: algebraic(
            [1, 2], lambda p: p[0], lambda p: [po.Integral(ufl.dot(p, p) * ufl.dx) == -1]
        ),
    ],
)
def test_constraints_that_cannot_be_met(build):
    result = failure(build())
    assert result.status is po.Status.INFEASIBLE
    assert "cannot be met" in result.message
    assert result.iterations < 80


def test_an_unbounded_problem():
    assert failure(algebraic([1], lambda p: -p[0])).status is po.Status.UNBOUNDED


def test_a_tolerance_below_rounding_error_ends_at_the_optimum():
    result = failure(sheet(), tol=1e-20)
    assert result.status is po.Status.STALLED
    assert result.iterations < 80
    assert max(result.optimality, result.infeasibility) < 1e-9


def test_an_objective_that_is_nan_at_the_start():
    result = failure(algebraic([-1], lambda p: ufl.ln(p[0])))
    assert "objective is NaN" in result.message


def test_the_iteration_limit():
    result = failure(sheet(), max_iterations=2)
    assert (result.status, result.iterations) == (po.Status.ITERATION_LIMIT, 2)


def test_a_callback_on_one_rank_stops_all_and_sees_the_iterate():
    problem, seen = sheet(), []

    def callback(record):
        seen.append(owned(problem.control).copy())
        return record.iteration == 3 and COMM.rank == 0

    result = failure(problem, callback=callback)
    assert (result.status, result.iterations) == (po.Status.STOPPED, 3)
    assert np.array_equal(seen[-1], result.x)


def test_an_error_in_a_callback_reaches_every_rank():
    with pytest.raises(ZeroDivisionError):
        po.minimize(sheet(), verbose=False, callback=lambda record: 1 / COMM.rank and False)
