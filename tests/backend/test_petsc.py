"""The traps of PETSc and MUMPS, each with the behaviour that the backend makes of it."""

import gc
import weakref

import numpy as np
import pytest
from petsc4py import PETSc
from problems import COMM

from pdeopt.backend.communicators import shared
from pdeopt.backend.petsc import mumps, snes
from pdeopt.backend.petsc.errors import UnsupportedError
from pdeopt.backend.petsc.ksp import Ksp
from pdeopt.backend.petsc.options import may_transpose, unread, with_defaults

pytestmark = pytest.mark.parallel

N = 4 * COMM.size
MINE = 4 * COMM.rank + np.arange(4)
SKEW = 4 * np.eye(N) + np.triu(np.ones((N, N)), 1)
INDEFINITE = np.diag(np.resize([9.0, -9.0], N)) + 1
LOAD = 1.0 + np.arange(N)
KRYLOV = {"pc_type": "jacobi"}
needs_superlu = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="PETSc has no SuperLU_DIST"
)
SUPERLU = {"pc_factor_mat_solver_type": "superlu_dist"}


def factored(dense, options, block_size=1):
    symmetric = np.array_equal(dense, dense.T)
    ksp = Ksp(
        shared(COMM),
        MINE,
        N,
        [(0, 0, np.repeat(MINE, N), np.tile(np.arange(N), len(MINE)))],
        with_defaults(options, symmetric=symmetric),
        symmetric=symmetric,
        block_size=block_size,
        near_null_space=None,
        positions=slice(None),
    )
    assert ksp.set_up([dense[MINE].ravel()])
    return ksp


def assert_solves(ksp, dense, transposed=False):
    solution, reason = ksp.solve(LOAD[MINE], transposed=transposed)
    assert reason is None
    assert solution == pytest.approx(np.linalg.solve(dense.T if transposed else dense, LOAD)[MINE])


@pytest.mark.parametrize("options", [{}, KRYLOV, pytest.param(SUPERLU, marks=needs_superlu)])
@pytest.mark.parametrize("dense", [SKEW, INDEFINITE], ids=["skew", "symmetric"])
def test_new_entries_are_factored_and_a_promised_transpose_is_right(dense, options):
    ksp = factored(dense, options)
    assert_solves(ksp, dense)
    changed = dense + np.eye(N)
    assert ksp.set_up([changed[MINE].ravel()])
    assert_solves(ksp, changed)
    assert_solves(ksp, changed, transposed=may_transpose(options))


def test_the_inertia_is_that_of_the_latest_entries_before_any_solve():
    ksp = factored(INDEFINITE, {})
    assert ksp.set_up([(INDEFINITE + 20 * np.eye(N))[MINE].ravel()])
    assert ksp.factors().negative_pivots() == 0


def test_cholesky_is_not_applied_to_half_of_an_unsymmetric_matrix():
    assert_solves(factored(SKEW.T, {"pc_type": "cholesky"}), SKEW.T)


@pytest.mark.parametrize(
    "options", [mumps.NO_SCALING, mumps.NESTED_DISSECTION, mumps.ANALYSIS_IN_PAIRS]
)
def test_mumps_takes_each_named_option_and_counts_the_negative_eigenvalues(options):
    ksp = factored(INDEFINITE, options, block_size=2)
    assert ksp.factors().negative_pivots() == np.sum(np.linalg.eigvalsh(INDEFINITE) < 0) > 0
    assert_solves(ksp, INDEFINITE)


def test_neither_a_nan_nor_a_loose_tolerance_outlasts_its_solve():
    ksp = factored(SKEW, KRYLOV)
    assert ksp.solve(np.full(len(MINE), np.nan), transposed=False)[1].startswith("DIVERGED")
    assert_solves(ksp, SKEW)
    rough, _ = ksp.solve(LOAD[MINE], transposed=False, tolerance=0.9)
    assert rough != pytest.approx(np.linalg.solve(SKEW, LOAD)[MINE])
    assert_solves(ksp, SKEW)


def test_options_are_read_or_reported_and_leave_no_trace():
    before = PETSc.Options().getAll()
    assert unread({"pc_type": "gamg", "mg_levels_ksp_max_it": 2, "ksp_rtoll": 1}, COMM) == [
        "ksp_rtoll"
    ]
    with pytest.raises(UnsupportedError, match="nonsense"):
        unread({"pc_type": "nonsense"}, COMM)
    assert PETSc.Options().getAll() == before


class Roots:
    """u² = 2 in each entry."""

    def residual(self, u):
        return u**2 - 2

    def linearize(self, u):
        self.slopes = 2 * u

    def product(self, vector):
        return self.slopes * vector

    transposed_product = product

    def step(self, rhs):
        return rhs / self.slopes


def newton(equations, guess=1.0, **options):
    return snes.solve(
        equations,
        np.full(len(MINE), guess),
        COMM,
        N,
        residual_tolerance=1e-12,
        step_tolerance=0.0,
        options=options,
        step_error=ZeroDivisionError,
    )


def test_the_reasons_of_newtons_method():
    root, reason = newton(Roots())
    assert reason.is_converged
    assert root == pytest.approx(np.sqrt(2))
    _, reason = newton(Roots(), snes_max_it=1)
    assert reason == snes.ITERATION_LIMIT
    assert (reason.is_converged, str(reason)) == (False, "DIVERGED_MAX_IT")
    assert newton(Roots(), np.nan)[1] == snes.RESIDUAL_NOT_FINITE


@pytest.mark.parametrize("callback", ["residual", "linearize", "product", "step"])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_callbacks_error_comes_out_as_it_is_and_petsc_lets_go_of_the_equations(callback, error):
    def fail(_):
        raise error

    equations = Roots()
    setattr(equations, callback, fail)
    with pytest.raises(error):
        newton(equations)
    reference = weakref.ref(equations)
    del equations
    gc.collect()
    assert reference() is None
