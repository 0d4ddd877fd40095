"""The L-bracket, judged by the published constraint on fields that the test computes itself."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt as po
from pdeopt.models import stress_topology
from pdeopt.topology import heaviside, simp

COMM = MPI.COMM_WORLD


def at_centres(problem, expression):
    field = fem.Function(problem.control.function_space)
    field.interpolate(fem.Expression(expression, field.function_space.element.interpolation_points))
    return np.concatenate(COMM.allgather(field.x.array[: field.x.index_map.size_local]))


def analysed(problem):
    """Each cell's density and published constraint, by the principal stresses."""
    filtered, u = problem.state
    size, density = len(u), at_centres(problem, heaviside(filtered))
    strain = np.zeros((len(density), 3, 3))
    for i, j in np.ndindex(size, size):
        strain[:, i, j] = at_centres(problem, ufl.sym(ufl.grad(u))[i, j])
    if size == 2:
        strain[:, 2, 2] = -np.trace(strain, axis1=1, axis2=2) / 3  # Plane stress, with ν = 1/4.
    principal = 70e3 / 1.25 * np.linalg.eigvalsh(strain)
    excess = np.sqrt(((principal - np.roll(principal, 1, axis=1)) ** 2).sum(axis=1) / 2) / 100 - 1
    return density, (1e-4 + (1 - 1e-4) * density**3.5) * excess * (excess**2 + 1)


@pytest.mark.parametrize(("solid", "n", "cells"), [(False, 280, 50_176), (True, 30, 1_728)])
def test_the_mesh_is_the_bracket(solid, n, cells):
    domain = stress_topology.bracket_mesh(n, is_solid=solid)
    assert domain.topology.index_map(domain.topology.dim).size_global == cells
    assert not np.any((domain.geometry.x[:, :2] > 0.4 + 1e-9).all(axis=1))


@pytest.mark.parametrize("given", [{"case": "shell"}, {"n": 3}, {"limit": 0.0}, {"radius": -1.0}])
def test_a_bad_parameter_is_named(given):
    with pytest.raises(po.ProblemError, match=f"{next(iter(given))} must be"):
        stress_topology.problem(**given)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("case", "n", "volume"),
    [
        ("plane", 32, 0.33),  # Its cells do not end where the force does.
        pytest.param("plane", 140, 0.33, marks=pytest.mark.slow),
        pytest.param("solid", 30, 0.33, marks=pytest.mark.slow),
    ],
)
def test_the_default_run_meets_the_published_constraint(case, n, volume):
    problem = stress_topology.problem(case, n, check=False)
    result = po.minimize(problem, verbose=False)
    density, constraint = analysed(problem)
    assert result.converged
    assert (result.method, result.tol) == ("mma", 0.05)
    assert 0.001 < constraint.max() <= 0.003
    assert np.mean(4 * density * (1 - density)) < 0.15  # It is black and white.
    assert result.objective < volume
    assert "newton" in result.history[-1].details


@pytest.mark.slow
def test_the_published_constraint_itself_converges(monkeypatch):
    def vanishing(stress, solid, limit, space):
        excess = stress / limit - 1
        return po.Pointwise(simp(solid, 3.5, void=1e-4) * excess * (excess**2 + 1), space) <= 0

    monkeypatch.setattr(stress_topology, "stress_limit", vanishing)
    problem = stress_topology.problem(n=50)
    result = po.minimize(problem, verbose=False)
    assert result.converged
    assert analysed(problem)[1].max() <= 0.003
    assert result.objective < 0.31
