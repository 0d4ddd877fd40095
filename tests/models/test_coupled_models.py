"""Dener's two multidisciplinary problems."""

import json

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import COMM, function, largest, solve

import pdeopt as po
from pdeopt.models import laplace_dd, nozzle

TABLE_3_1 = [(1, 2, 26, 450, 28), (2, 2, 26, 900, 110), (3, 2, 26, 1350, 192)]
TABLE_3_1 += [(2, 3, 39, 1350, 194), (3, 3, 39, 2025, 332), (4, 3, 39, 2700, 470)]


@pytest.mark.parametrize(("nx", "ny", "design", "states", "couplings"), TABLE_3_1)
def test_the_sizes_are_those_of_the_thesis(nx, ny, design, states, couplings, tmp_path):
    with pytest.warns(po.ConvergenceWarning):
        po.minimize(laplace_dd.problem(nx, ny), max_iterations=0, output=tmp_path, verbose=False)
    sizes = json.loads((tmp_path / "result.json").read_text())["sizes"]
    controls = design + couplings
    assert sizes == {
        "controls": controls,
        "constraints": couplings,
        "states": states,
        "couplings": couplings,
    }


def optimum_on_one_grid(nx, ny, alpha=1e-10):
    """The same differences without subdomains, and dense least squares."""
    columns, rows = 13 * nx + 1, 13 * ny
    hx, hy = 1 / columns, 1 / (rows + 1)
    along, across = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1) for n in (columns, rows))
    along[-1, -2] = -2
    laplacian = np.kron(along, np.eye(rows)) / hx**2 + np.kron(np.eye(columns), across) / hy**2
    response = np.linalg.solve(laplacian, np.eye(columns * rows, rows) / hx**2)[-rows:]
    y = hy * np.arange(1, rows + 1)
    matrix = np.vstack([response, np.sqrt(alpha) * np.eye(rows)])
    return hy / 2 * np.linalg.lstsq(matrix, np.pad(4 * y * (1 - y), (0, rows)))[1][0]


def test_flecs_needs_few_iterations_with_the_idf_preconditioner():
    result = solve(laplace_dd.problem(2, 2))
    assert result.objective == pytest.approx(optimum_on_one_grid(2, 2), rel=1e-5)
    assert max(record.details["krylov"] for record in result.history) <= 12


@pytest.mark.slow
@pytest.mark.parametrize("nx", [1, 2])
def test_idf_takes_far_fewer_subdomain_solves_than_jacobi(nx):
    idf, mdf = (solve(laplace_dd.problem(nx, 2, architecture)) for architecture in ("idf", "mdf"))
    assert [idf.objective, mdf.objective] == pytest.approx(
        [optimum_on_one_grid(nx, 2)] * 2, rel=1e-4
    )
    assert 5 * idf.counts["linear_solves"] <= mdf.counts["linear_solves"]


@pytest.mark.parallel
def test_the_flow_converges_to_the_area_mach_relation():
    errors = []
    for cells in (20, 40, 80):
        V = fem.functionspace(mesh.create_unit_interval(COMM, cells), ("P", 1))
        area = function(V, lambda x: 2 - 2.25 * x[0] + 3 * x[0] ** 2 - x[0] ** 3)
        flow = nozzle.flow(area, fem.Function(V), fem.Function(V))
        value = po.ReducedFunctional(flow)
        value(value.start)
        density, momentum, energy = flow.state[0].x.array.reshape(-1, 3).T
        pressure = 0.4 * (energy - momentum**2 / density / 2)
        mach = momentum / np.sqrt(1.4 * pressure * density)
        errors.append(largest(abs(0.8 / mach * ((5 + mach**2) / 6) ** 3 - area.x.array)))
    assert errors[2] < errors[1] / 3.5 < errors[0] / 3.5**2 < 1e-3


def test_a_straight_wall_bends_as_a_beam():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 80), ("P", 1))
    wall = nozzle.wall(function(V, 2.0), function(V, 1e5 - 10), area := fem.Function(V))
    value = po.ReducedFunctional(wall)
    value(value.start)
    assert (2 - area.x.array.min()) / 2 == pytest.approx(5 * 10 / 384 / (1e3 / 12), rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("architecture", "couplings"), [("idf", 242), pytest.param("mdf", 0, marks=pytest.mark.slow)]
)
def test_the_nozzle_recovers_its_target_with_superlinear_final_steps(architecture, couplings):
    problem = nozzle.problem(10, architecture)
    result = solve(problem)
    unloaded = problem.disciplines["wall"].control[0]
    x = unloaded.function_space.tabulate_dof_coordinates()[:, 0]
    assert largest(abs(unloaded.x.array - (2 - 2.25 * x + 3 * x**2 - x**3))) < 1e-6
    assert COMM.allreduce(len(result.x)) == 10 + couplings
    errors = np.array([max(record.optimality, record.infeasibility) for record in result.history])
    reached = np.flatnonzero(errors < 1e-5 * errors[0])[0]
    first, second, third = (errors[1:] / errors[:-1])[reached - 3 : reached]
    assert third < second / 4 < first / 16


@pytest.mark.slow
def test_the_cost_of_idf_hardly_grows_with_the_design():
    solves = [solve(nozzle.problem(count)).counts["linear_solves"] for count in (10, 20, 30, 40)]
    assert max(solves) <= 1.5 * min(solves)
