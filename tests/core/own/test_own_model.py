"""A solver of the user's own, through the Model protocol."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from problems import COMM, solve
from scipy.sparse.linalg import LinearOperator

import pdeopt as po
from pdeopt.models import filtered_plate

pytestmark = pytest.mark.parallel

N = 12
STIFFNESS = N**2 * (2 * np.eye(N) - 1.5 * np.eye(N, k=-1) - 0.5 * np.eye(N, k=1))


class Rod(po.Model):
    """Steer K u + u³ = unit * x towards 1 with u ≤ 0.8. K is not symmetric."""

    def __init__(self, unit=1.0, exact=False, **spoilers):
        super().__init__(
            start=np.zeros(N), bounds=(0, None), limits=(None, np.full(N, 0.8)), weights=1 / N
        )
        self.unit, self.exact, self.spoilers, self.lowest = unit, exact, spoilers, 0.0

    def solve_state(self, x, guess):
        u = np.zeros(N) if guess is None else guess
        for _ in range(30):
            u -= np.linalg.solve(STIFFNESS + np.diag(3 * u**2), self.residual(x, u))
        return u

    def residual(self, x, u):
        return STIFFNESS @ u + u**3 - self.unit * x

    def objective(self, x, u):
        return np.sum((u - 1) ** 2 + 1e-5 * (self.unit * x) ** 2) / 2

    def constraints(self, x, u):
        return u

    def linearize(self, x, u):
        self.lowest = min(self.lowest, x.min())
        jacobian = STIFFNESS + np.diag(3 * u**2)

        def hessian(weight, adjoint, multipliers):
            xx = weight * 1e-5 * self.unit**2 * np.eye(N)
            return po.Hessian(xx=xx, uu=np.diag(weight + 6 * u * adjoint))

        right = po.Linearization(
            objective_x=1e-5 * self.unit**2 * x,
            objective_u=u - 1,
            residual_x=-self.unit * np.eye(N),
            residual_u=jacobian,
            constraints_u=np.eye(N),
            solve=lambda b: np.linalg.solve(jacobian, b),
            solve_transposed=lambda b: np.linalg.solve(jacobian.T, b),
            hessian=hessian if self.exact else None,
        )
        return replace(right, **{name: spoil(right) for name, spoil in self.spoilers.items()})

    def keep(self, x, u):
        self.kept = x, u


@pytest.fixture(scope="module")
def optimum():
    """By SLSQP, with the state as the unknown, so that no equation is solved."""
    rod = Rod()
    result = scipy.optimize.minimize(
        lambda u: rod.objective(rod.residual(0, u), u),
        np.zeros(N),
        bounds=[(None, 0.8)] * N,
        constraints={"type": "ineq", "fun": lambda u: rod.residual(0, u) / N**2},
        options={"ftol": 1e-13},
    )
    return result.fun


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize("exact", [False, True], ids=["differences", "matrices"])
def test_the_optimum_in_any_unit(exact, unit, optimum):
    rod = Rod(unit, exact)
    result = solve(rod, "homotopy")
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert (result.counts["kkt_factorizations"] > 0) == exact
    assert rod.objective(*rod.kept) == pytest.approx(result.objective)
    assert rod.lowest == 0


def test_rom_corrects_with_the_users_own_solves():
    def unlimited():
        rod = Rod()
        po.Model.__init__(
            rod,
            start=np.zeros(N),
            bounds=(0, None),
            limits=(None, np.full(N, np.inf)),
            weights=1 / N,
        )
        return rod

    tron, rom = (solve(unlimited(), method, tol=1e-7) for method in ("tron", "rom"))
    assert rom.objective == pytest.approx(tron.objective, rel=1e-8)
    assert rom.counts["state_solves"] < tron.counts["state_solves"]


def test_differenced_hessians_are_close_and_stay_within_the_bounds():
    rod, rng = Rod(), np.random.default_rng(0)
    x, v, y = 50.0 * (np.arange(N) % 2), rng.normal(size=N), rng.normal(size=N)
    exact, differenced = (po.ReducedFunctional(m).hessian(x, v, y) for m in (Rod(exact=True), rod))
    assert differenced == pytest.approx(exact, abs=1e-6 * abs(exact).max())
    assert rod.lowest == 0


def without_transpose(matrix):
    return LinearOperator(matrix.shape, matvec=matrix.__matmul__, rmatvec=matrix.__matmul__)


@pytest.mark.parametrize(
    ("name", "spoil", "finding"),
    [
        (
            "objective_u",
            lambda right: 1.01 * right.objective_u,
            "objective_u is not the derivative",
        ),
        ("objective_x", lambda right: None, "objective_x is not the derivative"),
        ("residual_x", lambda right: -right.residual_x, "residual_x is not the derivative"),
        ("constraints_u", lambda right: np.eye(N)[::-1], "constraints_u is not the derivative"),
        (
            "residual_u",
            lambda right: without_transpose(right.residual_u),
            "residual_u.T is not the transpose",
        ),
        ("solve_transposed", lambda right: right.solve, "solve_transposed does not invert"),
        (
            "hessian",
            lambda right: lambda w, adjoint, y: right.hessian(w, 0 * adjoint, y),
            "hessian is not",
        ),
    ],
)
def test_the_check_names_what_is_wrong(name, spoil, finding):
    sound, wrong = Rod(exact=True), Rod(exact=True, **{name: spoil})
    sound.start = wrong.start = np.full(N, 40.0)
    assert po.taylor_test(sound).passed
    test = po.taylor_test(wrong)
    assert not test.passed
    assert test.faults[0].startswith(finding)
    assert finding in str(test)


@pytest.mark.parametrize(
    ("cause", "spoilers"),
    [
        ("objective_u must give the shape", {"objective_u": lambda right: np.ones(N + 1)}),
        ("residual_x must have the shape", {"residual_x": lambda right: np.eye(3)}),
        ("needs `solve_transposed`", {"solve_transposed": lambda right: None}),
        ("must return a Hessian", {"hessian": lambda right: lambda *weights: 3}),
        ("'kkt' needs all", {}),
    ],
)
def test_wrong_models(cause, spoilers):
    with pytest.raises(po.ProblemError, match=cause):
        po.minimize(Rod(**spoilers), po.Homotopy(preconditioner="kkt"), verbose=False)


class Shared(po.Model):
    """Minimise Σ (uᵢ - i)² with u = x + mean(x) and u ≤ 5, over entries shared among the ranks."""

    def __init__(self):
        self.target = np.array_split(np.arange(N), COMM.size)[COMM.rank]
        zeros = np.zeros(len(self.target))
        super().__init__(start=zeros, limits=(None, zeros + 5), comm=COMM)

    def mix(self, x, factor=1.0):
        return x + factor * COMM.allreduce(x.sum()) / N

    def solve_state(self, x, guess):
        return self.mix(x)

    def residual(self, x, u):
        return u - self.mix(x)

    def objective(self, x, u):
        return COMM.allreduce(np.sum((u - self.target) ** 2))

    def constraints(self, x, u):
        return u

    def linearize(self, x, u):
        eye, shape = np.eye(len(x)), (len(x), len(x))
        return po.Linearization(
            objective_u=2 * (u - self.target),
            residual_x=-LinearOperator(shape, matvec=self.mix, rmatvec=self.mix, dtype=float),
            residual_u=eye,
            constraints_u=eye,
            solve=np.copy,
            solve_transposed=np.copy,
        )


def test_a_model_shared_among_the_ranks():
    model = Shared()
    assert po.taylor_test(model).passed
    result = solve(model, tol=1e-8)
    assert model.mix(result.x) == pytest.approx(np.minimum(model.target, 5), abs=1e-3)
    assert result.multipliers == pytest.approx(2 * np.maximum(model.target - 5, 0), abs=2e-3)


@pytest.mark.parametrize(
    ("nx", "published"),
    [
        (16, 10.08),
        pytest.param(32, 10.25, marks=pytest.mark.slow),
        pytest.param(64, 10.40, marks=pytest.mark.slow),
    ],
)
def test_the_filtered_plate(nx, published):
    plate = filtered_plate.problem(nx)
    assert po.taylor_test(plate).passed
    result = solve(plate)
    assert result.history[0].objective == pytest.approx(264.654)
    assert 10.0 < result.objective <= 1.01 * published
    assert result.counts["kkt_factorizations"] == 0
    assert po.ReducedFunctional(plate).constraints(result.x).min() > -1e-5
