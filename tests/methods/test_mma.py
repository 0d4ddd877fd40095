"""Whole runs of mma, against closed forms and other methods."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from layouts import capped_parts, rod_parts, unfinished
from problems import COMM, heated, largest, owned, sheet, solve, species
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import pdeopt as po
from pdeopt.models import stress_topology, topology
from pdeopt.topology import simp

pytestmark = pytest.mark.parallel

SLOW, INF = pytest.mark.slow, np.inf
SECTIONS = np.array([61.0, 37, 19, 7, 1])
# The dual subproblem takes the first, and the augmented Lagrangian the second.
few_and_many = pytest.mark.parametrize("n", [4, 16], ids=["few", "many"])


def cantilever(start=5.0, *, length=1.0, weight=1.0, sag=1.0):
    """The first example of Svanberg's paper, in any units."""
    limit = NonlinearConstraint(
        lambda x: sag * SECTIONS @ (x / length) ** -3,
        -INF,
        sag,
        jac=lambda x: [-3 * sag * SECTIONS * (x / length) ** -4 / length],
    )
    return po.from_scipy(
        lambda x: weight * 0.0624 * np.sum(x / length),
        np.full(5, start) * length,
        jac=lambda x: np.full(5, weight * 0.0624) / length,
        bounds=Bounds(1 * length, 10 * length),
        constraints=limit,
    )


def nearest(target, *, start=0.0, bounds=(-5, 5), constraints=()):
    """The feasible point that is nearest to a target."""
    target = np.array(target, dtype=float)
    return po.from_scipy(
        lambda x: 1 + (x - target) @ (x - target) / 2,
        start + 0 * target,
        jac=lambda x: x - target,
        hess=lambda x: np.eye(len(x)),
        bounds=Bounds(*bounds),
        constraints=constraints,
    )


def capped(n, **options):
    """With the Constant h. Its objective is ((h − 1)² + 0.25) / 4."""
    parts, height = capped_parts(n, **options)
    return po.Problem(**parts, bounds=(-3, 3)), height


@pytest.mark.parametrize("start", [5.0, 1.0, 10.0], ids=["his", "infeasible", "heaviest"])
def test_svanbergs_cantilever(start):
    result, roots = solve(cantilever(start), "mma"), SECTIONS**0.25
    assert result.objective == pytest.approx(1.340, abs=5e-4)
    assert result.x == pytest.approx(roots * roots.sum() ** (1 / 3), rel=1e-4)
    assert np.ravel(result.multipliers) == pytest.approx(result.objective / 3, rel=1e-4)
    assert not any("newton" in record.details for record in result.history)


def test_svanbergs_two_bar_truss():
    def stresses(x):
        return 0.124 * np.hypot(1, x[1]) * (8 + np.array([1, -1]) / x[1]) / x[0]

    truss = po.from_scipy(
        lambda x: x[0] * np.hypot(1, x[1]),
        [1.5, 0.5],
        jac="3-point",
        bounds=[(0.2, 4), (0.1, 1.6)],
        constraints=NonlinearConstraint(stresses, -INF, 1, jac="3-point"),
    )
    result = solve(truss, "mma")
    span = scipy.optimize.brentq(lambda s: 16 * s + 1 - s**-2, 0.1, 1.6)
    assert result.x == pytest.approx([stresses([1, span])[0], span], rel=1e-4)
    assert result.objective == pytest.approx(1.51, abs=5e-3)


@pytest.mark.parametrize(
    ("lower", "upper", "total"),
    [(3, 3, 3), (9, 9, 9), (1, 3, 3), (9, 12, 9), (1, 9, 6), (9, INF, 9)],
)
def test_equalities_and_ranges(lower, upper, total):
    problem = nearest([1, 2, 3], constraints=LinearConstraint(np.ones(3), lower, upper))
    result, shift = solve(problem, "mma"), (total - 6) / 3
    assert result.x == pytest.approx(np.array([1, 2, 3]) + shift, abs=1e-4)
    assert np.ravel(result.multipliers) == pytest.approx(-shift, abs=1e-4)


def test_many_equalities_and_ranges():
    target = np.linspace(-3, 3, 12)
    lower, upper = np.tile([-1.0, 0.5, -INF], 4), np.tile([1.0, 0.5, 0.0], 4)
    result = solve(nearest(target, constraints=LinearConstraint(np.eye(12), lower, upper)), "mma")
    assert result.x == pytest.approx(target.clip(lower, upper), abs=1e-4)
    assert np.ravel(result.multipliers) == pytest.approx(target - result.x, abs=1e-4)


def test_one_sided_fixed_and_absent_bounds():
    target, bounds = np.array([-2, 40, 3, 7, 2]), ([0, 0, -INF, 1, -INF], [INF, INF, 2, 1, INF])
    result = solve(nearest(target, start=1.0, bounds=bounds), "mma")
    assert result.x == pytest.approx(target.clip(*bounds), abs=1e-3)
    assert result.x[3] == 1


def test_a_control_without_any_bound_is_refused():
    with pytest.raises(po.ProblemError, match="needs bounds on the control"):
        solve(nearest([1, 2], bounds=(-INF, INF)), "mma")


@few_and_many
def test_an_infeasible_problem_is_called_so(n):
    rows = LinearConstraint(np.vstack([np.eye(n), np.ones(n)]), [1] * n + [-INF], [INF] * n + [0])
    result = unfinished(nearest(np.zeros(n), start=2.0, constraints=rows), "mma")
    assert result.status is po.Status.INFEASIBLE


@few_and_many
def test_a_trial_point_without_a_state_shortens_the_step(n):
    failures = []

    class Cliff(po.Model):
        """u = x has no solution beyond 1.02, and the optimum is at 1."""

        def solve_state(self, x, guess):
            if x.max() > 1.02:
                failures.append(x)
                raise po.StateSolveError("over the edge")
            return x.copy()

        def residual(self, x, u):
            return u - x

        def objective(self, x, u):
            return np.sum((u - 3) ** 2)

        def constraints(self, x, u):
            return u.copy()

        def linearize(self, x, u):
            return po.Linearization(
                objective_u=2 * (u - 3),
                residual_x=-np.eye(n),
                residual_u=np.eye(n),
                constraints_u=np.eye(n),
                solve=np.copy,
                solve_transposed=np.copy,
            )

    cliff = Cliff(start=np.zeros(n), bounds=(-5, 5), limits=(None, np.ones(n)))
    assert solve(cliff, "mma").x == pytest.approx(1, abs=1e-4)
    assert failures or n == 4  # The dual subproblem keeps to a linear limit.


@pytest.mark.parametrize(
    "units", [{"length": 1e-6}, {"weight": 1e9, "sag": 1e-7}, {"length": 10.0 ** np.arange(5)}]
)
def test_other_units_give_the_same_steps(units):
    plain, other = solve(cantilever(), "mma"), solve(cantilever(**units), "mma")
    assert other.x == pytest.approx(plain.x * units.get("length", 1), rel=1e-5)
    assert abs(other.iterations - plain.iterations) <= 1


@SLOW
def test_a_sheet_in_si_units_has_the_design_of_one_in_unit_data():
    best = solve(sheet(8, upper=40.0))
    result = solve(sheet(8, upper=40.0, length=0.3, modulus=7e10, stress=3e8, thick=1e-3), "mma")
    assert result.objective == pytest.approx(best.objective * 0.3**2 * 1e-3, rel=1e-5)


@few_and_many
@pytest.mark.parametrize("grading", [pytest.param(1, marks=SLOW), 3])
def test_the_design_and_its_multipliers_on_a_graded_mesh(n, grading):
    problem, _ = capped(n, grading=grading)
    result, q = solve(problem, "mma"), problem.control
    centres = q.function_space.tabulate_dof_coordinates()[: len(result.x), 0]
    assert result.objective == pytest.approx(9.25 / 4, rel=1e-5)
    assert largest(abs(owned(q) - np.where(centres < 0.5, 1, -0.5))) < 1e-3
    assert result.multipliers[1] == pytest.approx(0.5, rel=1e-3)
    assert COMM.allreduce(result.multipliers[0].sum()) == pytest.approx(2.5 / 2, rel=1e-3)


@few_and_many
def test_scenarios(n):
    """The mean of the misfits for h = 3 and h = 5, at the design that both have."""
    problem, height = capped(n)
    result = solve(po.Scenarios(problem, {height: [3.0, 5.0]}), "mma")
    assert result.objective == pytest.approx((4.25 + 16.25) / 8, rel=1e-5)


@SLOW
@pytest.mark.parametrize("architecture", ["mdf", "idf"])
def test_coupled_disciplines(architecture):
    best, result = (
        solve(species(bounds=(-20, 8), architecture=architecture), name) for name in ("auto", "mma")
    )
    assert result.objective == pytest.approx(best.objective, rel=1e-4)


@pytest.mark.parametrize("n", [4, pytest.param(16, marks=SLOW)])
def test_a_limit_at_every_node_gives_the_optimum_of_homotopy(n):
    best, result = (solve(heated(n, limit=0.9), name, tol=1e-6) for name in ("homotopy", "mma"))
    assert result.objective == pytest.approx(best.objective, rel=1e-5)
    assert "newton" in result.history[-1].details


def test_a_step_takes_one_state_and_one_adjoint_however_many_limits_there_are():
    for n in (4, 12):
        first, more = (
            unfinished(heated(n, limit=0.9, reaction=0.0), "mma", max_iterations=steps).counts
            for steps in (10, 70)
        )
        # The excess is for measuring the units again, a few times in a run.
        assert 60 <= more["state_solves"] - first["state_solves"] <= 64
        assert 2 * 60 <= more["linear_solves"] - first["linear_solves"] <= 2 * 60 + 24


def test_no_step_between_asymptotes_exceeds_the_move_limit():
    problem, designs = heated(4, limit=0.9), []
    unfinished(
        problem,
        po.Mma(move_limit=0.01),
        max_iterations=8,
        callback=lambda _: designs.append(owned(problem.control).copy()),
    )
    assert largest(abs(np.diff(designs, axis=0)).ravel()) == pytest.approx(0.01 * (6 + 5))


@SLOW
def test_newton_steps_can_be_left_out():
    method = po.Mma(newton=False)
    result = unfinished(heated(4, limit=0.9), method, max_iterations=200, tol=1e-12)
    assert result.iterations == 200
    assert not any("newton" in record.details for record in result.history)


def test_a_loose_tolerance_does_not_loosen_the_limits():
    result = solve(problem := heated(4, limit=0.9), po.Mma(feasibility=1e-4), tol=0.1)
    assert result.infeasibility <= 1e-4
    assert largest(owned(problem.state)) <= 0.9 + 2e-4


@few_and_many
def test_a_stage_begins_with_the_multipliers_of_the_one_before(n):
    """The same problem twice: only with them is its optimum known for one at once."""
    problem, height = capped(n)
    first, second = po.continuation(problem, height, [4, 4], "mma", stage_tol=1e-6, verbose=False)
    cold = solve(problem, "mma", tol=1e-2)
    assert first.converged
    assert second.converged
    assert second.history[0].optimality < 0.01 * cold.history[0].optimality
    assert second.iterations <= first.iterations / 2


def test_auto_picks_it_for_a_density_with_many_limits_and_states_its_tolerance():
    result = unfinished(stress_topology.problem(n=10, check=False), max_iterations=1)
    assert (result.method, result.tol) == ("mma", 0.05)
    assert "tol = 0.05" in result.message
    assert unfinished(heated(4, limit=0.9), max_iterations=1).method == "homotopy"
    assert unfinished(heated(4, limit=0.9), "mma", max_iterations=1).tol == 1e-6


@SLOW
def test_auto_goes_on_with_a_checkpoint_of_homotopy(tmp_path):
    folder = COMM.bcast(tmp_path)
    unfinished(
        stress_topology.problem(n=10, check=False), "homotopy", max_iterations=1, output=folder
    )
    result = unfinished(
        stress_topology.problem(n=10, check=False), max_iterations=2, output=folder, resume=True
    )
    assert (result.method, result.iterations, result.tol) == ("homotopy", 2, 1e-6)


@SLOW
def test_auto_picks_it_for_a_volume_that_is_not_linear_in_the_density():
    density = (parts := rod_parts())["control"]
    simp(density)  # This marks it as one.
    for volume, expected in ((density, "tron"), (density**2, "mma")):
        problem = po.Problem(**parts, constraints=[po.Integral(volume * ufl.dx) <= 0.3])
        assert unfinished(problem, max_iterations=1).method == expected


@SLOW
def test_a_compliance_ends_near_that_of_tron():
    best, result = (solve(topology.problem("mbb", 36), name) for name in ("auto", "mma"))
    assert best.method == "tron"
    assert result.objective <= 1.01 * best.objective


@pytest.mark.parametrize(
    "wrong",
    [
        {"move_limit": 0},
        {"move_limit": 1.5},
        {"move_limit": np.nan},
        {"feasibility": -1e-3},
        {"feasibility": "tight"},
        {"newton": "no"},
    ],
)
def test_a_wrong_option_is_named(wrong):
    with pytest.raises(po.ProblemError, match=next(iter(wrong))):
        po.Mma(**wrong)
