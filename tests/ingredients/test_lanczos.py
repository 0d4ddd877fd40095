"""The homotopy from products and solves alone."""

import numpy as np
import pytest
import scipy.optimize
from problems import semilinear, sheet, solve

import pdeopt as po
from pdeopt.models import constructed_qp, nonconvex_box

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("spread", [0.0, 0.5])
@pytest.mark.parametrize("preconditioner", ["kkt", "lanczos"])
def test_every_component_of_the_nonconvex_box_ends_at_a_minimiser(preconditioner, spread):
    result = solve(nonconvex_box.problem(spread=spread), po.Homotopy(preconditioner=preconditioner))
    assert np.abs(result.x) == pytest.approx(np.arange(100) % 2, abs=1e-4)


@pytest.mark.parametrize("n", [100, pytest.param(500, marks=pytest.mark.slow)])
def test_the_preconditioner_cuts_the_iterations_on_the_quadratic_program(n):
    q, g, matrix, b = constructed_qp.data(n)
    # The dual is a nonnegative least-squares problem.
    root = matrix.T / np.sqrt(q)[:, None]
    y, _ = scipy.optimize.nnls(root, g / np.sqrt(q) + np.linalg.solve(root.T, b))
    best = (matrix.T @ y - g) / q

    ours, plain = (
        solve(constructed_qp.problem(n), po.Homotopy(preconditioner=p)) for p in ("auto", "none")
    )
    assert [ours.objective, plain.objective] == pytest.approx(
        [best @ (q * best / 2 + g)] * 2, rel=1e-5
    )
    assert 3 * ours.counts["krylov_iterations"] <= plain.counts["krylov_iterations"]


@pytest.mark.parametrize(
    "build", [sheet, lambda: semilinear("equality"), lambda: semilinear("state")]
)
def test_it_agrees_with_the_factorization(build):
    result = solve(build(), po.Homotopy(preconditioner="lanczos"))
    assert result.objective == pytest.approx(solve(build()).objective, rel=1e-5)
    assert result.counts["kkt_factorizations"] == 0


def test_the_rank_grows_only_when_it_must():
    hard, easy = (
        solve(p, po.Homotopy(preconditioner="lanczos", rank=5))
        for p in (sheet(), semilinear("equality"))
    )
    assert hard.history[-1].details["rank"] >= 40
    assert easy.history[-1].details["rank"] <= 10
