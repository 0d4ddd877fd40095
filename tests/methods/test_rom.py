"""The reduced-order trust region against tron, and its linear algebra against dense routines."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, inversion, largest, owned, semilinear, solve

import pdeopt as po
from pdeopt.linalg.layout import Layout
from pdeopt.linalg.pod import Galerkin, Snapshots
from pdeopt.models import topology

pytestmark = pytest.mark.parallel

SIZE = 12
LAYOUT = Layout(COMM, SIZE // COMM.size)


def whole(rows):
    return np.concatenate(COMM.allgather(rows), axis=-1)


class Distributed:
    def __init__(self, matrix):
        self.rows = matrix[LAYOUT.indices]

    def __matmul__(self, vector):
        return self.rows @ whole(vector)


@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([0.5, 0.9, 0.999]))
def test_the_modes_are_the_leading_singular_vectors(seed, count, energy):
    vectors = np.random.default_rng(seed).normal(size=(count, SIZE)) * 0.5 ** np.arange(SIZE)
    snapshots = Snapshots(LAYOUT, capacity=5)
    for vector in vectors:
        snapshots.add(vector[LAYOUT.indices])
    latest = vectors[-5:] / np.linalg.norm(vectors[-5:], axis=1, keepdims=True)
    _, values, expected = np.linalg.svd(latest)
    rank = np.searchsorted(np.cumsum(values**2) / np.sum(values**2), energy) + 1
    modes = whole(snapshots.modes(energy))
    assert abs(modes @ expected[:rank].T) == pytest.approx(np.eye(rank), abs=1e-7)


@given(st.integers(0, 10**6), st.integers(1, SIZE))
def test_a_galerkin_residual_is_orthogonal_to_the_space(seed, count):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(SIZE, SIZE)) + 10 * np.eye(SIZE)
    rhs, directions = random.normal(size=SIZE), random.normal(size=(count, SIZE))
    space = Galerkin(LAYOUT, Distributed(matrix), np.empty((0, LAYOUT.owned)))
    assert all(space.extend(direction[LAYOUT.indices]) for direction in directions)
    assert not space.extend(directions.sum(axis=0)[LAYOUT.indices])
    solution, residual = map(whole, space.solve(rhs[LAYOUT.indices]))
    projected = np.linalg.solve(directions @ matrix @ directions.T, directions @ rhs)
    assert solution == pytest.approx(projected @ directions, abs=1e-7)
    assert residual == pytest.approx(rhs - matrix @ solution, abs=1e-10)


PROBLEMS = {
    "inversion": inversion,
    "inversion of a state with an offset": lambda: inversion(offset=300.0),
    "inversion of a nonlinear law": lambda: inversion(is_nonlinear=True),
    "semilinear": lambda: semilinear(bounds=(-50, 50)),
    "semilinear in other units": lambda: semilinear(unit=1e6),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_that_of_tron_with_half_the_factorizations(name):
    tron, rom = (solve(PROBLEMS[name](), method, tol=1e-8) for method in ("tron", "rom"))
    assert rom.objective == pytest.approx(tron.objective, rel=1e-7)
    assert largest(abs(rom.x - tron.x)) < 1e-4 * largest(abs(tron.x))
    assert 2 * rom.counts["factorizations"] <= tron.counts["factorizations"]


@pytest.fixture(scope="module")
def beam():
    """A filter this wide leaves one local minimum."""
    problem = topology.problem(nx=24, radius=0.3, volume=0.5)
    return problem, solve(problem, "tron")


@pytest.mark.parametrize(
    "options", [{"snapshots": 5}, {"snapshots": 20}, {"energy": 0.9}, {"nonmonotone": 0}], ids=str
)
def test_the_options_do_not_change_the_truss(beam, options):
    problem, tron = beam
    problem.control.x.array[:] = 0.5
    rom = solve(problem, po.Rom(**options))
    assert rom.objective == pytest.approx(tron.objective, rel=5e-3)
    assert 2 * rom.counts["factorizations"] <= tron.counts["factorizations"]


def test_multigrid_cycles_can_make_the_corrections(beam):
    problem = topology.problem(nx=24, radius=0.3, volume=0.5, solver="gamg")
    assert solve(problem, "rom").objective == pytest.approx(beam[1].objective, rel=5e-3)


@pytest.mark.parametrize("rule", ["residual", "paper"])
def test_an_unfinished_run_reports_the_full_model(beam, rule):
    problem, _ = beam
    problem.control.x.array[:] = 0.5
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(
            problem, po.Rom(rule=rule, snapshots=2), max_iterations=4, verbose=False
        )
    assert result.history[-1].details["basis"] > 0
    displacement = owned(problem.state[1]).copy()
    assert result.objective == pytest.approx(po.ReducedFunctional(problem)(result.x), rel=1e-10)
    assert result.objective != pytest.approx(result.history[-1].objective, rel=1e-10)
    assert largest(abs(displacement - owned(problem.state[1]))) < 1e-7


def test_the_papers_rule_samples_first_and_then_projects():
    exact, method = solve(inversion(), "tron"), po.Rom(rule="paper", snapshots=7)
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(inversion(), method, tol=1e-14, max_iterations=9, verbose=False)
    bases = [record.details["basis"] for record in result.history]
    assert bases[:7] == [0] * 7
    assert 0 < bases[7] <= 7
    assert result.objective == pytest.approx(exact.objective, rel=0.01)


def test_a_tolerance_below_rounding_ends_as_stalled():
    with pytest.warns(po.ConvergenceWarning, match="stalled"):
        result = po.minimize(semilinear(), "rom", tol=1e-30, verbose=False)
    assert result.optimality < 1e-10


def test_a_problem_without_a_state():
    problem = po.from_scipy(
        scipy.optimize.rosen,
        [-1.2, 1],
        jac=scipy.optimize.rosen_der,
        hess=scipy.optimize.rosen_hess,
    )
    assert solve(problem, "rom", tol=1e-9).x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize(
    "option",
    [{"snapshots": 0}, {"snapshots": 2.5}, {"energy": 99.9}, {"rule": "none"}, {"hessian": "bfgs"}],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(po.ProblemError, match=next(iter(option))):
        po.Rom(**option)
