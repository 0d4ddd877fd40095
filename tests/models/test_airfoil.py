"""The airfoil's optimum, checked on the deformed mesh itself."""

import inspect
import re

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import COMM, solve

import pdeopt as po
from pdeopt.cli.models import find
from pdeopt.cli.parameters import parse_settings
from pdeopt.models import airfoil

RELEASED = {"fair": False, "alpha": 1e-3}


def sides(problem):
    """The upper and the lower surface, each as x and y from the nose to the tail."""
    surface = problem.disciplines["flow"].control
    space = surface.function_space
    nodes = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    rows = np.hstack([space.tabulate_dof_coordinates()[:, :2], surface.x.array.reshape(-1, 2)])
    x, y, _, rise = np.unique(np.vstack(COMM.allgather(rows[nodes])).round(12), axis=0).T
    x, y = x[abs(x - 0.5) <= 0.5 + 1e-9], (y + rise)[abs(x - 0.5) <= 0.5 + 1e-9]
    x, y = x[abs(y) < 1], y[abs(y) < 1]
    return x[1:-1:2], y[2:-1:2], y[1:-1:2]


@pytest.mark.slow
@pytest.mark.parallel
def test_the_drag_falls_with_every_constraint_met():
    problem = airfoil.problem(16)
    x, top, bottom = sides(problem)
    result, before = solve(problem), top - bottom
    after = np.subtract(*sides(problem)[1:])
    assert result.method == "rsnk"
    assert result.history[0].objective == pytest.approx(0.1823715, rel=1e-5)
    assert result.objective == pytest.approx(0.1808051, rel=1e-5)  # SLSQP finds the same.
    areas = [np.trapezoid(np.pad(each, 1), [0, *x, 1]) for each in (before, after)]
    assert areas[1] == pytest.approx(areas[0], rel=1e-5)
    assert np.interp(airfoil.STATIONS, x, after / before).min() == pytest.approx(0.9, abs=1e-3)
    check = po.ReducedFunctional(problem)
    values = check.constraints(check.start)
    assert values == pytest.approx(values.clip(*check.limits), rel=1e-4)


@pytest.mark.slow
def test_the_nose_does_not_ripple_with_the_finest_box():
    problem = airfoil.problem(256)
    x, top, bottom = sides(problem)
    before, result = top - bottom, solve(problem)
    _, top, bottom = sides(problem)
    assert result.objective < 0.99 * result.history[0].objective
    assert ((top - bottom) / before).min() > 0.899  # Between the stations too.
    for side in (top, bottom):
        turns = np.diff(np.arctan2(np.diff(side), np.diff(x)))[x[1:-1] < 0.25]
        assert np.count_nonzero(np.diff(np.sign(turns))) <= 2


@pytest.mark.slow
def test_the_released_problem_keeps_its_constraints_and_its_optimum():
    problem = airfoil.problem(16, **RELEASED)
    assert len(po.ReducedFunctional(problem).limits[0]) == 3 + len(airfoil.STATIONS)
    assert solve(problem).objective == pytest.approx(0.1802614, rel=1e-5)


def test_the_released_parameters_keep_their_places_and_the_advice_gives_their_problem():
    names = list(inspect.signature(airfoil.problem).parameters)
    assert names[:5] == ["variables", "reynolds", "angle", "thinnest", "alpha"]
    settings = re.findall(r"--set ([^\s,]+)", find("airfoil").resume_advice)
    assert parse_settings(airfoil.problem, settings) == RELEASED


@pytest.mark.parametrize("variables", [15, 2, 258])
def test_a_box_that_the_mesh_cannot_have_is_refused(variables):
    with pytest.raises(po.ProblemError, match="variables"):
        airfoil.problem(variables)
