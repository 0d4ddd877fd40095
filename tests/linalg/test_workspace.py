"""MUMPS with too little memory."""

import pytest
from problems import semilinear_parts, solve

import pdeopt as po
from pdeopt.linalg.solver import SparseSolver

pytestmark = pytest.mark.parallel


def test_the_workspace_of_mumps_grows_until_it_suffices(monkeypatch):
    grown, grow = [], SparseSolver._grow_workspace
    monkeypatch.setattr(
        SparseSolver, "_grow_workspace", lambda s: grown.append(grow(s)) or grown[-1]
    )
    parts = semilinear_parts(48)
    starved = solve(po.Problem(**parts, petsc_options={"mat_mumps_icntl_14": -90}))
    assert grown
    assert all(grown)
    assert starved.objective == pytest.approx(solve(po.Problem(**semilinear_parts(48))).objective)


def test_a_factorization_without_memory_is_not_called_singular():
    problem = po.Problem(**semilinear_parts(96), petsc_options={"mat_mumps_icntl_23": 1})
    with pytest.raises(MemoryError, match="too little memory to factor a matrix of 9,409 rows"):
        solve(problem)
