"""Truncated conjugate gradients and the quasi-Newton formulas, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM

from pdeopt.ingredients.quasi_newton import BFGS, SR1, SecantPairs
from pdeopt.linalg.cg import Ball, steihaug
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Layout
from pdeopt.linalg.metric import Metric

pytestmark = pytest.mark.parallel

seeds, sizes = st.integers(0, 10**6), st.integers(1, 8)


class Dense:
    """A symmetric matrix and an inner product, known whole to every rank."""

    def __init__(self, seed, n, lowest=0.5):
        self.rng = np.random.default_rng(seed)
        basis = np.linalg.qr(self.rng.standard_normal((n, n)))[0]
        self.matrix = basis * np.linspace(lowest, 5, n) @ basis.T
        self.weights = self.rng.uniform(0.2, 3, n)
        self.mine = np.array_split(np.arange(n), COMM.size)[COMM.rank]
        self.metric = Metric(Layout(COMM, len(self.mine)), self.weights[self.mine])

    def minimise(self, rhs, ball, max_iterations=100):
        return steihaug(
            lambda v: self.matrix[self.mine] @ whole(v),
            rhs[self.mine],
            preconditioner=self.metric.riesz,
            ball=ball,
            tolerance=1e-12,
            max_iterations=max_iterations,
        )

    def teach(self, approximation, count):
        steps = self.rng.standard_normal((count, len(self.weights)))
        for step in steps:
            approximation.update(step[self.mine], (self.matrix @ step)[self.mine])
        return steps

    def expand(self, approximation):
        return np.array([whole(approximation @ e[self.mine]) for e in np.eye(len(self.weights))])


def whole(part):
    return np.concatenate(COMM.allgather(part))


@given(seeds, sizes)
def test_cg_solves_a_definite_system(seed, n):
    dense = Dense(seed, n)
    rhs = dense.rng.standard_normal(n)
    solution = dense.minimise(rhs, Ball(dense.metric, 1e6))
    assert solution.stop is Stop.CONVERGED
    assert whole(solution.x) == pytest.approx(np.linalg.solve(dense.matrix, rhs), abs=1e-9)


@given(seeds, sizes, st.sampled_from([-2.0, 0.5]))
def test_cg_ends_on_the_boundary_and_no_higher_than_the_cauchy_point(seed, n, lowest):
    dense = Dense(seed, n, lowest)
    rhs, offset = dense.rng.standard_normal((2, n))
    radius = 0.5 * np.sqrt(dense.weights @ np.linalg.solve(dense.matrix, rhs) ** 2)
    offset *= 0.3 * radius / np.sqrt(dense.weights @ offset**2)
    ball = Ball(dense.metric, radius, offset[dense.mine])
    solution, cauchy = dense.minimise(rhs, ball), dense.minimise(rhs, ball, max_iterations=1)
    x, first = whole(solution.x), whole(cauchy.x)
    assert np.sqrt(dense.weights @ (offset + x) ** 2) == pytest.approx(radius)
    assert x @ (dense.matrix @ x / 2 - rhs) <= first @ (dense.matrix @ first / 2 - rhs) + 1e-12
    direction = whole(solution.direction)
    assert (direction @ dense.matrix @ direction < 0) == (solution.stop is Stop.NEGATIVE_CURVATURE)


def test_cg_takes_no_step_for_a_zero_right_hand_side():
    dense = Dense(0, 4)
    solution = dense.minimise(np.zeros(4), Ball(dense.metric, 1.0))
    assert (solution.iterations, solution.stop, solution.x.any()) == (0, Stop.CONVERGED, False)


@given(seeds, sizes, st.integers(1, 6))
def test_bfgs_inverts_the_textbook_inverse_update(seed, n, count):
    dense = Dense(seed, n)
    bfgs = BFGS(dense.metric, 3, SecantPairs())
    steps = dense.teach(bfgs, count)[-3:]
    last = dense.matrix @ steps[-1]
    inverse = np.diag(1 / dense.weights) * (last @ steps[-1]) / (last @ (last / dense.weights))
    for s in steps:
        y = dense.matrix @ s
        projector = np.eye(n) - np.outer(s, y) / (s @ y)
        inverse = projector @ inverse @ projector.T + np.outer(s, s) / (s @ y)
    assert dense.expand(bfgs) @ inverse == pytest.approx(np.eye(n), abs=1e-8)


@given(seeds, sizes)
def test_bfgs_stays_definite_on_an_indefinite_function(seed, n):
    dense = Dense(seed, n, lowest=-5.0)
    bfgs = BFGS(dense.metric, 5, SecantPairs())
    dense.teach(bfgs, 7)
    assert np.linalg.eigvalsh(dense.expand(bfgs))[0] > 0


@given(seeds, sizes)
def test_sr1_recovers_an_indefinite_matrix_from_n_steps(seed, n):
    dense = Dense(seed, n, lowest=-3.0)
    sr1 = SR1(dense.metric, n, SecantPairs())
    dense.teach(sr1, n)
    assert dense.expand(sr1) == pytest.approx(dense.matrix, abs=1e-5)


@pytest.mark.parametrize("formula", [BFGS, SR1])
def test_degenerate_pairs_leave_a_finite_matrix(formula):
    dense = Dense(0, 4)
    approximation, step = formula(dense.metric, 3, SecantPairs()), np.ones(len(dense.mine))
    for pair in [(0 * step, step), (step, 0 * step), (step, step), (step, step)]:
        approximation.update(*pair)
    assert dense.expand(approximation) @ np.ones(4) == pytest.approx(np.ones(4))
