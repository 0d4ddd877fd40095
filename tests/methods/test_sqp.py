"""The full-space SQP method, against dense linear algebra, known optima and other methods."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, algebraic, inversion, semilinear, semilinear_parts, sheet, solve

import pdeopt as po
from pdeopt.core.point import Point
from pdeopt.core.statement import model_of
from pdeopt.linalg.layout import Layout
from pdeopt.linalg.metric import Metric
from pdeopt.methods.sqp.augmented import AugmentedSystem
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.state_metric import Inverse

pytestmark = pytest.mark.parallel

GAMG = {"ksp_type": "cg", "pc_type": "gamg"}


class Quadratic(po.Model):
    """Minimise ½‖u − d‖² + ½ α‖x‖² with A u + G x = 0, for random dense A and G."""

    def __init__(self, seed, controls=4, states=7, cycle=None):
        super().__init__(start=np.zeros(controls), weights=1.0)
        random = np.random.default_rng(seed)
        self.A = 3 * np.eye(states) + random.uniform(-0.4, 0.4, (states, states))
        self.G, self.d = random.normal(size=(states, controls)), random.normal(size=states)
        self.alpha, self.cycle = 0.01, cycle

    def solve_state(self, x, guess):
        return -np.linalg.solve(self.A, self.G @ x)

    def residual(self, x, u):
        return self.A @ u + self.G @ x

    def objective(self, x, u):
        return ((u - self.d) @ (u - self.d) + self.alpha * x @ x) / 2

    def linearize(self, x, u):
        return po.Linearization(
            objective_x=self.alpha * x,
            objective_u=u - self.d,
            residual_x=self.G,
            residual_u=self.A,
            solve=lambda b: np.linalg.solve(self.A, b),
            solve_transposed=lambda b: np.linalg.solve(self.A.T, b),
            cycle=self.cycle,
        )

    def optimum(self):
        S = -np.linalg.solve(self.A, self.G)
        return np.linalg.solve(S.T @ S + self.alpha * np.eye(S.shape[1]), S.T @ self.d)


def euclidean_system(given):
    point = Point.solve(model_of(given), given.start)
    partials, controls = point.sensitivity.partials, point.model.bounds.metric
    states = Metric(Layout(point.model.bounds.layout.comm, len(point.u)), np.ones(len(point.u)))
    return AugmentedSystem(
        point, controls, states, Inverse(partials.solve, partials.solve_transposed)
    )


@given(seed=st.integers(0, 999), controls=st.integers(1, 7))
def test_the_preconditioned_eigenvalues_match_the_formula(seed, controls):
    model = Quadratic(seed, controls)
    sigma = np.pad(scipy.linalg.svdvals(np.linalg.solve(model.A, model.G)), (0, 7 - controls))
    roots = np.sqrt(5 + 4 * sigma**2)
    formula = np.sort([*np.ones(controls), *(1 + roots) / 2, *(1 - roots) / 2])

    ours = np.array([*map(euclidean_system(model), np.eye(controls + 14))]).T
    J, identity = np.hstack([model.G, model.A]), np.eye(controls + 7)
    schur = scipy.linalg.block_diag(identity, np.linalg.inv(model.A @ model.A.T))
    slides = schur @ np.block([[identity, J.T], [J, np.zeros((7, 7))]])
    for matrix in (ours, slides):
        assert np.sort(np.linalg.eigvals(matrix).real) == pytest.approx(formula, abs=1e-7)


@given(seed=st.integers(0, 999))
def test_an_augmented_solve_projects_onto_the_null_space(seed):
    model, vector = Quadratic(seed), np.random.default_rng(seed).normal(size=11)
    basis = scipy.linalg.null_space(np.hstack([model.G, model.A]))
    solution = euclidean_system(model).solve(vector, None, tolerance=1e-12)
    assert solution.step == pytest.approx(basis @ basis.T @ vector, abs=1e-9)
    assert solution.normal_part == pytest.approx(vector - solution.step, abs=1e-9)


@given(seed=st.integers(0, 999), linear_tol=st.sampled_from([0.5, 1e-2, 1e-6]))
def test_a_quadratic_program_is_solved_however_rough_the_solves(seed, linear_tol):
    model = Quadratic(seed)
    result = solve(model, po.Sqp(linear_tol=linear_tol), tol=1e-8)
    assert result.x == pytest.approx(model.optimum(), abs=1e-5)


def test_fixed_tolerances_still_restore_the_tangential_step():
    model, rough = Quadratic(2), np.random.default_rng(2).normal(size=11)
    system = euclidean_system(model)
    restored = Solves(1e-10, is_adaptive=False).restored(system, 0 * rough, rough, 1.0, 1e-10)
    basis = scipy.linalg.null_space(np.hstack([model.G, model.A]))
    assert restored == pytest.approx(basis @ basis.T @ rough, abs=1e-8)
    result = solve(model, po.Sqp(linear_tol=1e-6, adaptive=False), tol=1e-8)
    assert result.x == pytest.approx(model.optimum(), abs=1e-5)


def test_an_own_cycle_replaces_the_solves():
    model = Quadratic(1)
    rough = np.linalg.inv(model.A + 0.3 * np.eye(7))
    exact = solve(model, "sqp")
    model.cycle = (rough.__matmul__, rough.T.__matmul__)
    result = solve(model, "sqp")
    assert result.x == pytest.approx(model.optimum(), abs=1e-4)
    assert result.counts["linear_solves"] < exact.counts["linear_solves"] / 4
    model.cycle = rough.__matmul__
    with pytest.raises(po.ProblemError, match="`cycle` must be two functions"):
        solve(model, "sqp")


CLASSES = {
    "unconstrained": semilinear,
    "bounds": lambda: semilinear(bounds=(-30, 50)),
    "state limits": lambda: semilinear("state"),
    "equality": lambda: semilinear("equality"),
    "equality and bounds": lambda: semilinear("equality", bounds=(-30, 50)),
    "inversion": lambda: inversion(is_nonlinear=True),
    "stress limits": lambda: sheet(8),
}


@pytest.mark.parametrize("make", CLASSES.values(), ids=CLASSES)
def test_it_agrees_with_ipopt(make):
    ours, theirs = solve(make(), "sqp"), solve(make(), "ipopt")
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-5)
    assert ours.iterations <= 50
    for mine, other in zip(ours.multipliers, theirs.multipliers, strict=True):
        total = (COMM.allreduce(np.sum(each)) for each in (mine, other))
        assert next(total) == pytest.approx(next(total), rel=1e-2)


def test_no_state_is_solved_for_along_the_way():
    result = solve(semilinear(), "sqp", tol=1e-9)
    assert result.counts["state_solves"] <= 2 < result.iterations  # The start, and the verdict.


def test_the_work_does_not_depend_on_the_mesh_or_the_units():
    runs = [
        solve(semilinear(n=n, unit=unit), "sqp") for n, unit in ((8, 1.0), (32, 1.0), (8, 1e-7))
    ]
    means = [r.counts["augmented_iterations"] / r.counts["augmented_solves"] for r in runs]
    assert max(means) < 1.2 * min(means) < 8
    assert np.ptp([run.iterations for run in runs]) <= 1
    assert runs[2].objective == pytest.approx(runs[0].objective, rel=1e-8)


def test_stress_limits_in_si_units():
    plain = solve(sheet(8), "sqp")
    si = solve(sheet(8, length=0.1, modulus=7e10, stress=1.5e8, thick=1e-3), "sqp")
    assert si.objective == pytest.approx(1e-5 * plain.objective, rel=1e-5)


@pytest.mark.parametrize(("pc_type", "uses_cycle"), [("gamg", True), ("jacobi", False)])
def test_one_multigrid_cycle_stands_in_for_a_solve(pc_type, uses_cycle):
    direct = solve(semilinear(n=24), "sqp")
    options = {**GAMG, "pc_type": pc_type}
    result = solve(po.Problem(**semilinear_parts(n=24), petsc_options=options), "sqp")
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)
    counts = result.counts
    assert (counts["linear_solves"] < counts["augmented_iterations"] / 2) == uses_cycle


def test_it_leaves_a_saddle():
    result = solve(algebraic([0.0, 1.0], lambda p: (p[0] ** 2 - 1) ** 2 + p[1] ** 2 + 1), "sqp")
    assert result.objective == pytest.approx(1, abs=1e-8)


def test_the_maratos_effect_does_not_slow_it():
    def circle(p):
        return [po.Integral(ufl.dot(p, p) * ufl.dx) == 1]

    start = [np.cos(0.3), np.sin(0.3)]
    result = solve(algebraic(start, lambda p: 2 * ufl.dot(p, p) - p[0], circle), "sqp", tol=1e-9)
    assert result.objective == pytest.approx(1, abs=1e-8)
    assert result.multipliers[0] == pytest.approx(-1.5, abs=1e-6)
    assert result.iterations <= 7


@pytest.mark.parametrize("is_equality", [True, False])
def test_an_infeasible_problem_is_called_so(is_equality):
    def beyond_reach(p):
        total = po.Integral((p[0] + p[1]) * ufl.dx)
        return [total == 3 if is_equality else total >= 3]

    problem = algebraic([0.5, 0.5], lambda p: ufl.dot(p, p), beyond_reach, bounds=(0, 1))
    with pytest.warns(po.ConvergenceWarning):
        assert po.minimize(problem, "sqp", verbose=False).status is po.Status.INFEASIBLE


def test_a_step_into_nan_is_shortened():
    result = solve(algebraic([5.0, 0.1], lambda p: sum(10 * q - ufl.ln(q) for q in p)), "sqp")
    assert result.objective == pytest.approx(2 + 2 * np.log(10))


@pytest.mark.parametrize(
    "option", [{"linear_tol": 1}, {"linear_tol": "tight"}, {"adaptive": 1}, {"radius": 0}]
)
def test_wrong_options_are_named(option):
    with pytest.raises(po.ProblemError, match=next(iter(option))):
        po.Sqp(**option)
