"""Distributed linear algebra, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM

from pdeopt.linalg.equilibrate import equilibrate
from pdeopt.linalg.krylov import Stop, fgmres
from pdeopt.linalg.layout import Gather, Layout, Stack
from pdeopt.linalg.solver import LinearSolveError, SparseSolver
from pdeopt.linalg.sparse import SparseMatrix, Term

pytestmark = pytest.mark.parallel

seeds, sizes = st.integers(0, 2**16), st.integers(1, 9)


def shared_out(size, rng):
    """A layout with uneven shares, some of them empty."""
    return Layout(COMM, int(rng.multinomial(size, rng.dirichlet([0.5] * COMM.size))[COMM.rank]))


def distributed(dense, layout):
    block = scipy.sparse.csr_array(dense[layout.indices])
    term = Term(Gather(layout, layout.indices), block, Gather(layout, np.arange(layout.size)))
    return SparseMatrix(layout, layout, [term])


@given(seeds, sizes, sizes)
def test_a_matrix_is_the_sum_of_the_ranks_terms(seed, m, n):
    rng, own = np.random.default_rng(seed), np.random.default_rng([seed, COMM.rank])
    rows, columns = shared_out(m, rng), shared_out(n, rng)
    i, j, block = own.integers(-1, m, 5), own.integers(-1, n, 4), own.normal(size=(5, 4))
    term = Term(Gather(rows, i), scipy.sparse.csr_array(block), Gather(columns, j))
    matrix, dense = SparseMatrix(rows, columns, [term]), np.zeros((m + 1, n + 1))
    np.add.at(dense, np.ix_(i, j), block)
    dense = COMM.allreduce(dense[:m, :n])

    v, w = rng.normal(size=n), rng.normal(size=m)
    my_v, my_w = v[columns.indices], w[rows.indices]
    assert matrix @ my_v == pytest.approx((dense @ v)[rows.indices])
    assert matrix.T @ my_w == pytest.approx((dense.T @ w)[columns.indices])
    assert matrix.T.scaled(my_v, my_w) @ my_w == pytest.approx(
        (v * (dense.T @ w**2))[columns.indices]
    )


@given(seeds, sizes, st.booleans())
def test_solves_and_inertia(seed, n, symmetric):
    rng = np.random.default_rng(seed)
    layout, rhs = shared_out(n, rng), rng.normal(size=n)
    solver = SparseSolver(Stack(COMM, [layout]), symmetric=symmetric)
    for _ in range(2):  # The second matrix must replace the factors of the first.
        dense = rng.normal(size=(n, n))
        dense += symmetric * dense.T
        solver.factor({(0, 0): distributed(dense, layout)})
        solution = solver.solve(rhs[layout.indices], transposed=True)
        assert solution == pytest.approx(np.linalg.solve(dense.T, rhs)[layout.indices])
        if symmetric:
            assert solver.negative_eigenvalues() == np.sum(np.linalg.eigvalsh(dense) < 0)


def test_a_solver_recovers_from_a_singular_matrix():
    layout = Layout(COMM, 2)
    solver = SparseSolver(Stack(COMM, [layout]), symmetric=True)
    with pytest.raises(LinearSolveError, match="singular"):
        solver.factor({(0, 0): SparseMatrix.diagonal_of(layout, np.array([1.0, 0.0]))})
    solver.factor({(0, 0): SparseMatrix.diagonal_of(layout, np.array([1.0, 4.0]))})
    assert solver.solve(np.ones(2)) == pytest.approx([1, 0.25])


@given(seeds, sizes, st.integers(1, 12))
def test_fgmres_reports_its_true_residual(seed, n, limit):
    rng = np.random.default_rng(seed)
    layout, dense, rhs, weights = (
        shared_out(n, rng),
        rng.normal(size=(n, n)),
        rng.normal(size=n),
        rng.uniform(0.1, 9, n),
    )
    mine = layout.indices
    solution = fgmres(
        distributed(dense, layout).__matmul__,
        rhs[mine],
        preconditioner=lambda v: v * rng.uniform(1, 2, n)[mine],
        layout=layout,
        weights=weights[mine],
        tolerance=1e-8,
        max_iterations=limit,
    )
    residual = rhs - dense @ np.concatenate(COMM.allgather(solution.x))
    assert solution.residual == pytest.approx(
        np.sqrt(weights @ residual**2 / (weights @ rhs**2)), abs=1e-9
    )
    assert (solution.stop is Stop.CONVERGED) == (limit >= n)


@given(seeds, sizes)
def test_equilibration_removes_the_units_of_a_definite_matrix(seed, n):
    rng = np.random.default_rng(seed)
    layout, root, units = shared_out(n, rng), rng.normal(size=(n, n)), 10.0 ** rng.uniform(-9, 9, n)
    plain, _ = equilibrate(distributed(root @ root.T, layout))
    scaled, _ = equilibrate(distributed(np.outer(units, units) * (root @ root.T), layout))
    assert scaled * units[layout.indices] == pytest.approx(plain)
