"""The test of a solve's residual, on matrices with faulty inverses."""

import numpy as np
import pytest
import scipy.sparse
from problems import COMM

from pdeopt.backend.petsc.errors import LinearSolveError
from pdeopt.linalg.checked import CheckedSolver, SingularError
from pdeopt.linalg.layout import Gather, Layout, Stack
from pdeopt.linalg.residual import ResidualTest
from pdeopt.linalg.serial_lu import SerialLu
from pdeopt.linalg.solver import SparseSolver
from pdeopt.linalg.sparse import SparseMatrix, Term

pytestmark = pytest.mark.parallel
N = 40
MINE = np.array_split(np.arange(N), COMM.size)[COMM.rank]
ONE_FIELD = np.zeros(len(MINE), dtype=int)


def distributed(dense):
    layout = Stack(COMM, [Layout(COMM, len(MINE))])
    block = scipy.sparse.csr_array(dense[MINE])
    return SparseMatrix(
        layout, layout, [Term(Gather(layout, MINE), block, Gather(layout, np.arange(N)))]
    )


def chain(springs=1.0, drift=0.0):
    """The stiffness of springs in a row, of which the first is tied to a wall."""
    stretch = np.eye(N) - np.eye(N, k=-1)
    return stretch.T @ np.diag(springs * np.ones(N)) @ stretch + drift * stretch


class Faulty:
    """Dense factors, whose solutions are spoilt by a function of the solution."""

    is_direct = may_transpose = True
    failure, was_released = "", False

    def __init__(self, spoil=lambda x: x, *, transposes=True):
        self.spoil, self._transposes, self.solves = spoil, transposes, 0

    def set_up(self, matrix):
        self._dense = np.vstack(COMM.allgather(np.array([matrix @ e[MINE] for e in np.eye(N)]).T))

    def approximate(self, rhs, *, transposed, tolerance=None):
        self.solves += 1
        dense = self._dense.T if transposed and self._transposes else self._dense
        return self.spoil(np.linalg.solve(dense, np.concatenate(COMM.allgather(rhs))))[MINE]


def checked(dense, new_inverse):
    solver = CheckedSolver(new_inverse, ONE_FIELD, symmetric=False)
    solver.factor(distributed(dense))
    return solver


def test_the_verdict_is_that_of_any_scale_of_the_rows():
    rng, dense = np.random.default_rng(0), chain(drift=0.5)
    rhs, scales = rng.normal(size=N), 10.0 ** rng.uniform(-150, 150, N)
    poor = np.linalg.solve(dense, rhs + 1e-7 * (np.arange(N) == scales.argmin()))
    plain, scaled = (
        ResidualTest(distributed(by[:, None] * dense), ONE_FIELD)((by * rhs)[MINE], poor[MINE])
        for by in (np.ones(N), scales)
    )
    assert plain.excess > 10
    assert scaled.excess == pytest.approx(plain.excess, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_field_in_small_units_is_not_hidden_by_another(unit):
    is_second = np.arange(N) % 2
    dense, rhs = np.kron(chain()[:20, :20], np.eye(2)), np.where(is_second, unit, 1.0)
    test, exact = ResidualTest(distributed(dense), is_second[MINE]), np.linalg.solve(dense, rhs)
    assert test(rhs[MINE], exact[MINE]).excess < 1
    assert test(rhs[MINE], (exact * (1 + 1e-7 * is_second))[MINE]).excess > 100


def test_noise_in_a_field_whose_solution_is_zero_is_no_failure():
    is_second = np.arange(N) % 2
    dense, rhs = np.kron(chain()[:20, :20], np.eye(2)), 1.0 - is_second
    inverse = Faulty(lambda x: x + 1e-16 * np.abs(x).max() * np.cos(np.arange(N)))
    solver = CheckedSolver(lambda: inverse, is_second[MINE], symmetric=True)
    solver.factor(distributed(dense))
    assert solver.solve(rhs[MINE]) == pytest.approx(np.linalg.solve(dense, rhs)[MINE])


def test_an_ill_conditioned_solve_passes_at_once():
    dense, inverse = chain(np.where(np.arange(N) == 5, 1e-12, 0.7)), Faulty()
    solver, rhs = checked(dense, lambda: inverse), np.cos(np.arange(N))
    inverse.solves = 0
    solution = np.concatenate(COMM.allgather(solver.solve(rhs[MINE])))
    assert np.abs(dense @ solution - rhs).max() > 1e-6
    assert inverse.solves == 1


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "new_inverse",
    [
        lambda: Faulty(lambda x: x.astype(np.float32).astype(float)),
        lambda: Faulty(transposes=False),
    ],
    ids=["single precision", "no transpose"],
)
def test_a_faulty_inverse_is_made_good(new_inverse, transposed):
    dense, rhs = chain(drift=3.0), np.cos(np.arange(N))
    solution = checked(dense, new_inverse).solve(rhs[MINE], transposed=transposed)
    exact = np.linalg.solve(dense.T if transposed else dense, rhs)
    assert solution == pytest.approx(exact[MINE], abs=1e-10)


def test_an_inverse_that_refinement_cannot_mend_is_refused():
    with pytest.raises(LinearSolveError, match="residual"):
        checked(chain(), lambda: Faulty(lambda x: 3 * x)).solve(np.ones(len(MINE)))


def test_later_solves_take_no_product_and_are_still_watched(monkeypatch):
    dense, inverse, rhs = chain(drift=1.0), Faulty(), np.ones(N)
    solver, products, product = checked(dense, lambda: inverse), [], SparseMatrix.__matmul__
    for _ in range(5):
        solver.solve(rhs[MINE])
    monkeypatch.setattr(SparseMatrix, "__matmul__", lambda *a: products.append(1) or product(*a))
    solver.solve(rhs[MINE])
    assert not products
    inverse.spoil = lambda x: x * (1 + 1e-6 * (np.arange(N) == 7))
    assert solver.solve(rhs[MINE]) == pytest.approx(np.linalg.solve(dense, rhs)[MINE], rel=1e-10)


@pytest.mark.parametrize("kind", ["mumps", "serial", "krylov"])
def test_every_matrix_is_tested_for_singularity(kind):
    layout, springs = distributed(chain()).rows, 1 + np.sin(np.arange(N)) / 3
    solver = checked(
        chain(springs),
        {
            "mumps": lambda: SparseSolver(layout, symmetric=False),
            "serial": lambda: SerialLu(layout, COMM.size - 1, lambda: None),
            "krylov": lambda: SparseSolver(layout, symmetric=False, options={"ksp_type": "gmres"}),
        }[kind],
    )
    springs[0] = 1e-15

    def solve():
        solver.factor(distributed(chain(springs)))
        solver.solve(np.ones(len(MINE)))

    with pytest.raises(LinearSolveError if kind == "krylov" else SingularError):
        solve()


@pytest.mark.parametrize("transposed", [False, True])
def test_serial_factors_solve_a_distributed_system(transposed):
    dense, rhs = chain(np.arange(1.0, N + 1), drift=2.0), np.cos(np.arange(N))
    matrix = distributed(dense)
    factors = SerialLu(matrix.rows, COMM.size - 1, lambda: None)
    factors.set_up(matrix)
    exact = np.linalg.solve(dense.T if transposed else dense, rhs)
    assert factors.approximate(rhs[MINE], transposed=transposed) == pytest.approx(exact[MINE])


def test_more_solvers_may_live_than_mpi_has_communicators_for():
    matrix, solvers, rhs = distributed(np.eye(N)), [], np.ones(len(MINE))
    for number in range(1, 701):
        solvers.append(SparseSolver(matrix.rows, symmetric=True))
        solvers[-1].set_up(matrix.scaled(number * rhs, rhs))
    assert solvers[0].negative_eigenvalues() == 0
    for number in (2, 350, 700):
        assert solvers[number - 1].solve(rhs) == pytest.approx(rhs / number)
