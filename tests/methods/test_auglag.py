"""The augmented Lagrangian, against known optima, dense algebra and the homotopy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, largest, semilinear, sheet, solve
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pdeopt as po
from pdeopt.core.point import Point
from pdeopt.core.statement import model_of
from pdeopt.methods.auglag.broyden import AdjointBroyden
from pdeopt.methods.auglag.merit import AugmentedLagrangian
from pdeopt.models import pressure_plate, stress_sheet

pytestmark = pytest.mark.parallel

HESSIANS = ["exact", "lbfgs", "lsr1", "split", "broyden"]
MASSES = {16: 6.95501, 32: 6.88986, 64: 6.83987}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def hock_schittkowski_71():
    return po.from_scipy(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1.0, 5.0, 5.0, 1.0],
        jac=lambda x: (
            (x[0] * x[3] * np.array([1, 1, 1, 0]) + x[:3].sum() * x[[3, 0, 0, 0]] * [1, 0, 0, 1])
            + np.array([0, 0, 1, 0])
        ),
        bounds=[(1, 5)] * 4,
        constraints=[
            NonlinearConstraint(np.prod, 25, np.inf, jac=lambda x: np.prod(x) / x),
            NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: 2 * x),
        ],
    )


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("inner", ["tron", "more-toraldo"])
def test_every_variant_solves_a_published_problem(hessian, inner):
    result = solve(hock_schittkowski_71(), po.AugLag(hessian=hessian, inner=inner))
    assert result.x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-4)
    assert result.objective == pytest.approx(17.0140173, rel=1e-6)


def test_the_textbook_iteration_without_its_refinements_converges_too():
    method = po.AugLag(damping=False, nonmonotone=0, backtracking=False)
    assert solve(hock_schittkowski_71(), method).objective == pytest.approx(17.0140173, rel=1e-6)


def test_a_small_problem_ends_feasible_in_the_users_units():
    x = solve(hock_schittkowski_71(), "auglag").x
    assert max(abs(x @ x - 40), 25 - np.prod(x)) < 1e-8


@given(st.integers(0, 10**6))
def test_ranges_equalities_and_unlimited_rows_give_a_projection(seed):
    """The rows are orthonormal, so in their coordinates the nearest feasible point is a clip."""
    rng = np.random.default_rng(seed)
    rows, target = np.linalg.qr(rng.standard_normal((5, 5)))[0], 2 * rng.standard_normal(5)
    lower, upper = [-1, 0.5, -np.inf, -np.inf, 0], [1, 0.5, np.inf, 0, np.inf]
    problem = po.from_scipy(
        lambda x: (x - target) @ (x - target) / 2,
        np.ones(5),
        jac=lambda x: x - target,
        constraints=[LinearConstraint(rows, lower, upper)],
    )
    result, expected = solve(problem, "auglag", tol=1e-8), np.clip(rows @ target, lower, upper)
    assert rows @ result.x == pytest.approx(expected, abs=1e-6)
    assert np.hstack(result.multipliers) == pytest.approx(rows @ target - expected, abs=1e-6)


@given(st.integers(0, 10**6))
def test_the_local_model_of_a_quadratic_program_is_exact_across_its_kinks(seed):
    rng = np.random.default_rng(seed)
    rows, (x, step) = rng.standard_normal((4, 3)), rng.standard_normal((2, 3))
    limits = LinearConstraint(rows, [-1, 0, 0.5, -np.inf], [1, np.inf, 0.5, 0])
    problem = po.from_scipy(
        lambda x: x @ x, x, jac=lambda x: 2 * x, hess=lambda x: 2 * np.eye(3), constraints=[limits]
    )
    at = AugmentedLagrangian(Point.solve(model_of(problem), x), rng.standard_normal(4), 3.0)
    prediction, after = at.newton_model().predict(step), at.after(step)
    assert prediction.change == pytest.approx(after.value - at.value, abs=1e-10)
    assert prediction.derivative == pytest.approx(after.derivative, abs=1e-10)
    assert prediction.hessian(x) == pytest.approx(after.newton_model().origin.hessian(x))


@pytest.mark.parametrize("nx", [16, slow(32), slow(64)])
def test_stress_sheet(nx):
    problem = stress_sheet.problem(nx)
    result = solve(problem, "auglag")
    assert result.objective == pytest.approx(MASSES[nx], rel=1e-5)
    assert largest(po.ReducedFunctional(problem).constraints(result.x)) <= 1 + 1e-6


@pytest.mark.parametrize("hessian", HESSIANS)
def test_every_hessian_agrees_with_the_homotopy_in_si_units(hessian):
    expected = solve(sheet(6), "homotopy").objective * 0.3**2 * 1e-3
    problem = sheet(6, length=0.3, modulus=7e10, stress=3e8, thick=1e-3)
    result = solve(problem, po.AugLag(hessian=hessian))
    assert result.objective == pytest.approx(expected, rel=1e-5)
    if hessian in ("split", "broyden"):  # Their inner iterations take no solves.
        assert result.counts["linear_solves"] <= 150 + 15 * result.iterations


@pytest.mark.parametrize("constraint", ["state", "equality"])
def test_state_constraints_with_a_continuous_control(constraint):
    expected, result = (
        solve(semilinear(constraint, n=8, bounds=(-60, 60)), name)
        for name in ("homotopy", "auglag")
    )
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 40])
def test_pressure_plate(n):
    expected, problem = solve(pressure_plate.problem(n=n), "homotopy"), pressure_plate.problem(n=n)
    result = solve(problem, "auglag")
    assert result.x.mean() == pytest.approx(expected.x.mean(), rel=5e-3)
    assert largest(po.ReducedFunctional(problem).constraints(result.x)) <= 326e6 * (1 + 1e-6)


@pytest.mark.parametrize("problem", [lambda: sheet(8), lambda: semilinear("equality", n=4)])
def test_adjoint_broyden_starts_exact_and_meets_both_secant_conditions(problem):
    model = model_of(problem())
    controls, outputs = model.bounds.layout, model.limits.layout
    start = Point.solve(model, model.start + 1)
    step, multipliers = 1e-3 * controls.noise(), outputs.noise()
    jacobian = AdjointBroyden(start.sensitivity)
    assert jacobian.rows.shape == (outputs.owned, controls.size)
    assert jacobian @ step == pytest.approx(start.sensitivity.jacobian(step))
    expected = start.sensitivity.jacobian_transposed(multipliers)
    assert jacobian.transposed(multipliers) == pytest.approx(expected)

    true = start.moved_to(start.x + step).sensitivity
    error = model.limits.metric @ (true.jacobian(step) - jacobian @ step)
    error /= outputs.norm(error)
    jacobian.update(true, step)
    assert jacobian @ step == pytest.approx(true.jacobian(step))
    assert jacobian.transposed(error) == pytest.approx(true.jacobian_transposed(error))


def test_a_jacobian_too_large_for_the_memory_is_refused_before_any_work():
    class Huge(po.Model):
        def objective(self, x, u):
            raise AssertionError("The refusal came too late.")

        linearize = constraints = objective

    owned = 2_000_000 // COMM.size
    model = Huge(start=np.ones(owned), limits=(None, np.ones(owned)), comm=COMM)
    with pytest.raises(po.ProblemError, match=r"2,000,000 x 2,000,000 .* 32,000.0 GB.*split"):
        po.minimize(model, po.AugLag(hessian="broyden"))


def test_limits_that_cannot_be_met_are_reported():
    with pytest.warns(po.ConvergenceWarning, match="infeasible"):
        result = po.minimize(sheet(8, start=2.0, upper=3.0), "auglag", verbose=False)
    assert result.status is po.Status.INFEASIBLE


def test_a_start_in_a_corner_waits_for_the_penalty_to_grow():
    problem = po.from_scipy(
        np.sum,
        [1.0, 1.0],
        jac=np.ones_like,
        bounds=[(1, 5)] * 2,
        constraints=[LinearConstraint([[1.0, 2.0]], 5, np.inf)],
    )
    assert solve(problem, po.AugLag(penalty=1e-9)).x == pytest.approx([1, 2])


def test_a_saddle_point_of_the_violation_is_not_taken_for_infeasibility():
    outside = NonlinearConstraint(lambda x: x @ x, 4, np.inf, jac=lambda x: 2 * x)
    problem = po.from_scipy(
        lambda x: x[0],
        [1.0, 0.0],
        jac=lambda x: np.array([1.0, 0.0]),
        bounds=[(0, 1), (0, 5)],
        constraints=[outside],
    )
    x = solve(problem, "auglag").x
    assert x @ x >= 4 - 1e-6
    assert x[0] == pytest.approx(0, abs=1e-6)


def test_a_subproblem_that_is_unbounded_below_raises_the_penalty():
    problem = po.from_scipy(
        lambda x: -(x[0] ** 5),
        [0.5],
        jac=lambda x: -5 * x**4,
        constraints=[LinearConstraint([[1.0]], -np.inf, 1.0)],
    )
    assert solve(problem, po.AugLag(penalty=1e-3)).x == pytest.approx([1.0])


@pytest.mark.parametrize(
    "option", [{"hessian": "bfgs"}, {"memory": 0}, {"penalty": -1}, {"damping": 1}, {"inner": ""}]
)
def test_bad_options_are_named(option):
    with pytest.raises(po.ProblemError, match=next(iter(option))):
        po.AugLag(**option)
