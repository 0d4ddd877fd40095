"""SciPy's ways to state a problem, against known optima and SciPy's own solvers."""

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from problems import solve
from scipy.sparse.linalg import aslinearoperator

import pdeopt as po

pytestmark = pytest.mark.parallel

KINDS = [
    np.array,
    scipy.sparse.csr_matrix,
    scipy.sparse.coo_array,
    lambda a: aslinearoperator(np.array(a, float)),
]


@pytest.mark.parametrize("kind", KINDS, ids=["dense", "matrix", "coo", "operator"])
def test_scipys_constrained_rosenbrock_example(kind):
    curved = so.NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]],
        -np.inf,
        1,
        jac=lambda x: kind([[2 * x[0], 1], [2 * x[0], -1]]),
        hess=lambda x, v: kind([[2 * v.sum(), 0], [0, 0]]),
    )
    straight = so.LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])
    model = po.from_scipy(
        so.rosen,
        [0.5, 0],
        jac=so.rosen_der,
        hess=lambda x: kind(so.rosen_hess(x)),
        bounds=so.Bounds([0, -0.5], [1, 2]),
        constraints=[straight, curved],
    )
    assert po.taylor_test(model).passed
    result = solve(model)
    assert result.x == pytest.approx([0.41494431, 0.17011137], abs=1e-5)
    assert [len(part) for part in result.multipliers] == [2, 2]


@pytest.mark.parametrize("jac", [True, "3-point"])
def test_dicts_arguments_and_differences(jac):
    def fun(x, centre):
        value = (x - centre) @ (x - centre)
        return (value, 2 * (x - centre)) if jac is True else value

    constraints = (
        {"type": "ineq", "fun": lambda x, r: r**2 - x @ x, "args": (1.0,)},
        {"type": "eq", "fun": lambda x: x[2], "jac": lambda x: [0, 0, 1]},
    )
    model = po.from_scipy(
        fun,
        [2, 0, 1],
        jac=jac,
        args=(np.array([3.0, 4, 5]),),
        constraints=constraints,
        bounds=[(0, None)] * 3,
    )
    assert solve(model).x == pytest.approx([0.6, 0.8, 0], abs=1e-4)


@given(st.integers(0, 2**16), st.integers(2, 6), st.sampled_from(["kkt", "lanczos"]))
def test_random_programs_with_ranges_and_fixed_variables(seed, n, preconditioner):
    """The optimum is planted: the multipliers are chosen, and the gradient follows."""
    rng = np.random.default_rng(seed)
    root, matrix, best = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=n)
    hessian, sides = root @ root.T + np.eye(n), rng.integers(-1, 3, size=(2, n))
    prices = np.where(sides == 2, rng.normal(size=(2, n)), sides)  # 2: fixed, or an equality.
    values, gaps = np.array([best, matrix @ best]), rng.choice([1.0, np.inf], size=(2, 2, n))
    lower = values - np.where(np.isin(sides, (-1, 2)), 0, gaps[0])
    upper = values + np.where(np.isin(sides, (1, 2)), 0, gaps[1])
    slope = -prices[0] - matrix.T @ prices[1]
    model = po.from_scipy(
        lambda x: (x - best) @ (hessian @ (x - best) / 2 + slope) + 1,
        rng.normal(size=n),
        jac=lambda x: hessian @ (x - best) + slope,
        hessp=lambda x, p: hessian @ p,
        bounds=so.Bounds(lower[0], upper[0]),
        constraints=so.LinearConstraint(matrix, lower[1], upper[1]),
    )
    result = solve(model, po.Homotopy(preconditioner=preconditioner), tol=1e-8)
    assert result.x == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("second", ["hess", "hessp", None])
def test_a_larger_problem_with_each_kind_of_hessian(second):
    given = {
        "hess": lambda x: scipy.sparse.csr_array(so.rosen_hess(x)),
        "hessp": so.rosen_hess_prod,
    }
    options = {second: given[second]} if second else {}
    result = solve(
        po.from_scipy(so.rosen, np.full(60, 1.3), jac=so.rosen_der, **options), "homotopy"
    )
    assert result.x == pytest.approx(np.ones(60), abs=1e-4)
    assert (result.counts["kkt_factorizations"] > 0) == (second == "hess")


@pytest.mark.parametrize(
    ("start", "best"),
    [([1, 1e-12], [2, 3]), ([7e10, 1e-3], [2e11, 4e-3])],
    ids=["by accident", "by unit"],
)
def test_entries_of_very_different_sizes(start, best):
    model = po.from_scipy(
        lambda x: np.sum((x / best - 1) ** 2), start, jac=lambda x: 2 * (x / best - 1) / best
    )
    assert solve(model).x == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("x0 must be", {"x0": [np.nan, 1]}),
        ("2 pairs", {"bounds": [(0, 1)] * 3}),
        ("crossed", {"bounds": [(1, 0), (0, 1)]}),
        ("objective must have the shape", {"jac": lambda x: np.ones(3)}),
        ("objective must give the shape", {"fun": lambda x: x}),
        ("Hessian of the objective", {"hess": lambda x: np.eye(3)}),
        ("`jac` must be", {"jac": "exact"}),
        ("'eq' or 'ineq'", {"constraints": {"type": "le", "fun": sum}}),
        ("needs 2 columns", {"constraints": so.LinearConstraint(np.ones((1, 3)), 0, 1)}),
        ("lb and ub", {"constraints": so.NonlinearConstraint(lambda x: x, [0] * 3, 1)}),
    ],
)
def test_wrong_arguments(cause, change):
    with pytest.raises(po.ProblemError, match=cause):
        solve(po.from_scipy(**{"fun": so.rosen, "x0": [1, 2], "jac": so.rosen_der} | change))
