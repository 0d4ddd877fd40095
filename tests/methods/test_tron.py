"""The trust region within bounds, against known optima and other solvers."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import largest, on_boundary, semilinear, semilinear_parts, sheet, solve, square

import pdeopt as po
from pdeopt.ingredients.descent.preconditioner import FacePreconditioner
from pdeopt.ingredients.descent.rules import NonmonotoneTest
from pdeopt.models import nonconvex_box

pytestmark = pytest.mark.parallel

METHODS = {
    "tron": po.Tron(),
    "more-toraldo": po.Tron(inner="more-toraldo"),
    "nonmonotone": po.Tron(nonmonotone=5, backtracking=False),
    "lbfgs": po.Lbfgs(),
    "lsr1": po.Lbfgs(hessian="lsr1"),
    "auglag": po.AugLag(),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def rosenbrock(start, bounds=None):
    optimize = scipy.optimize
    return po.from_scipy(
        optimize.rosen, start, jac=optimize.rosen_der, hess=optimize.rosen_hess, bounds=bounds
    )


@every_method
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 8))
def test_bounded_least_squares_agrees_with_an_active_set_solver(method, seed, n):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((n + 3, n)), 3 * rng.standard_normal(n + 3)
    bounds = scipy.optimize.Bounds(rng.choice([-np.inf, -1, 0], n), rng.choice([0.5, np.inf], n))
    problem = po.from_scipy(
        lambda x: np.sum((A @ x - b) ** 2) / 2,
        rng.uniform(0.1, 1, n),
        jac=lambda x: A.T @ (A @ x - b),
        hess=lambda x: A.T @ A,
        bounds=bounds,
    )
    expected = scipy.optimize.lsq_linear(A, b, bounds, method="bvls").x
    assert solve(problem, method, tol=1e-9).x == pytest.approx(expected, abs=1e-6)


@every_method
def test_rosenbrock_with_and_without_bounds(method):
    assert solve(rosenbrock([-1.2, 1.0]), method).x == pytest.approx([1, 1], abs=1e-5)
    bounded = solve(rosenbrock([-1.2, 1.0], [(None, 0.5), (None, None)]), method)
    assert bounded.x == pytest.approx([0.5, 0.25], abs=1e-5)


@every_method
@pytest.mark.parametrize("spread", [0.5, 0.0])
def test_saddle_points_are_left(method, spread):
    result = solve(nonconvex_box.problem(spread=spread), method)
    assert np.abs(result.x) == pytest.approx(np.arange(100) % 2, abs=1e-4)


@every_method
def test_a_saddle_point_on_a_bound_is_left_inwards(method):
    problem = po.from_scipy(
        lambda x: (x[0] - 1) ** 2 - x[1] ** 2,
        [3.0, 0.0],
        jac=lambda x: np.array([2 * (x[0] - 1), -2 * x[1]]),
        bounds=[(None, None), (-2, 0)],
    )
    assert solve(problem, method).x == pytest.approx([1, -2], abs=1e-4)


@every_method
def test_points_without_a_state_are_rejected_and_bounds_are_kept(method):
    seen = []

    def objective(x):
        seen.append(x.copy())
        if x[0] < 0.45:
            raise po.StateSolveError("no state here")
        return np.hypot(0.01, x[0] - 0.5) + x[1]

    def derivative(x):
        return np.array([(x[0] - 0.5) / np.hypot(0.01, x[0] - 0.5), 1.0])

    problem = po.from_scipy(objective, [3.0, 0.7], jac=derivative, bounds=[(0, 4), (0.1, 0.7)])
    assert solve(problem, method).x == pytest.approx([0.5, 0.1], abs=1e-6)
    assert 0 <= np.min(seen, axis=0)[0] < 0.45
    assert 0.1 <= np.min(seen, axis=0)[1] <= np.max(seen, axis=0)[1] <= 0.7


@every_method
def test_a_control_problem_is_solved_below_the_rounding_of_its_objective(method):
    expected = solve(semilinear(bounds=(-60, 60)), "homotopy", tol=1e-9)
    result = solve(semilinear(bounds=(-60, 60)), method, tol=1e-11)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.x == pytest.approx(expected.x, abs=1e-2)
    assert largest(result.x) == pytest.approx(60, rel=1e-15)


@every_method
def test_what_cannot_converge_ends_early_with_its_cause(method):
    falling = po.from_scipy(lambda x: -x[0], [1.0], jac=lambda x: -np.ones(1))
    wrong = po.from_scipy(lambda x: x @ x, [1.0, 2.0], jac=lambda x: -2 * x)
    for problem, status in [(falling, po.Status.UNBOUNDED), (wrong, po.Status.STALLED)]:
        with pytest.warns(po.ConvergenceWarning):
            result = po.minimize(problem, method, verbose=False)
        assert (result.status, result.iterations < 300) == (status, True)


def bounded_control(n, element, *, graded=False, **options):
    domain = square(n)
    if graded:
        domain.geometry.x[:, :2] **= 2
    parts = semilinear_parts(domain=domain)
    control = fem.Function(fem.functionspace(domain, element))
    for form in ("residual", "objective"):
        parts[form] = ufl.replace(parts[form], {parts["control"]: control})
    return po.Problem(**{**parts, "control": control}, bounds=(-60, 60), **options)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)], ids=["P1", "DG0"])
@pytest.mark.parametrize("finest", [32, pytest.param(128, marks=pytest.mark.slow)])
def test_counts_do_not_depend_on_the_mesh(element, finest):
    problems = [bounded_control(n, element) for n in (16, 32, 64, 128) if n <= finest]
    problems.append(bounded_control(finest, element, graded=True))
    results = [solve(problem, "tron") for problem in problems]
    outer = [result.iterations for result in results]
    inner = [result.counts["krylov_iterations"] for result in results]
    for counts in (outer, inner):
        assert max(counts[:-1]) <= 1.3 * min(counts[:-1])
        assert counts[-1] == pytest.approx(counts[0], rel=0.3)


def test_an_h1_inner_product_leads_to_the_same_optimum():
    expected = solve(bounded_control(8, ("P", 1)), "tron")
    result = solve(bounded_control(8, ("P", 1), inner_product="H1"), "tron")
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


def test_a_rise_is_accepted_only_against_an_earlier_and_larger_fall():
    monotone, lenient = NonmonotoneTest(), NonmonotoneTest()
    for rule, memory in ((monotone, 0), (lenient, 2)):
        rule.accept(10.0, 10.0, memory)
    assert monotone.ratio(-1.0, 2.0) == -0.5
    assert lenient.ratio(-1.0, 2.0) == 9 / 12
    for _ in range(2):  # Two steps without a new least value make the highest one the reference.
        lenient.accept(-1.0, 2.0, memory=2)
    assert lenient.ratio(-1.0, 2.0) == -0.5


@pytest.mark.parametrize(
    ("name", "reason"), [("tron", "one scalar constraint.* has 128"), ("lbfgs", "bounds alone")]
)
def test_constraints_are_refused(name, reason):
    with pytest.raises(po.ProblemError, match=reason):
        po.minimize(sheet(), name)


@pytest.mark.parametrize(
    "option", [{"inner": "cg"}, {"radius": 0}, {"nonmonotone": -1}, {"backtracking": "no"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(po.ProblemError, match=next(iter(option))):
        po.Tron(**option)


def smooth_inversion(n, slopes, well=0.0):
    V = fem.functionspace(square(n), ("P", 1))
    u, m, v, dx = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=2)
    x, (slopes, well) = (
        ufl.SpatialCoordinate(V.mesh),
        (fem.Constant(V.mesh, w) for w in (slopes, well)),
    )
    target = 8 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (1 + x[0] / 2)
    return po.Problem(
        state=u,
        control=m,
        residual=(ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * dx,
        bcs=[fem.dirichletbc(0.0, on_boundary(V), V)],
        objective=((u - target) ** 2 + slopes * ufl.grad(m) ** 2 + well * (m**2 - 1) ** 2) * dx,
    )


def test_a_penalty_on_slopes_preconditions_the_hessian(monkeypatch):
    coarse, fine = (solve(smooth_inversion(n, 1e-4), "tron") for n in (12, 48))
    assert fine.counts["krylov_iterations"] <= 1.5 * coarse.counts["krylov_iterations"]
    monkeypatch.setattr(FacePreconditioner, "follow", lambda *_: None)
    plain = solve(smooth_inversion(48, 1e-4), "tron")
    assert plain.counts["krylov_iterations"] > 5 * fine.counts["krylov_iterations"]
    assert plain.objective == pytest.approx(fine.objective, rel=1e-8)


def test_so_does_one_that_a_double_well_makes_indefinite():
    ours, peer = (solve(smooth_inversion(12, 1e-3, 1e-2), method) for method in ("tron", "ipopt"))
    assert ours.objective == pytest.approx(peer.objective, rel=1e-6)
