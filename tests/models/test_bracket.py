"""The optimal bracket holds when it is analysed again, and can be made."""

import numpy as np
import pytest
from dolfinx import fem
from problems import solve
from reanalysis import largest_stress, mass

import pdeopt as po
from pdeopt.models import bracket

LIMIT = 150e6


@pytest.fixture(scope="module")
def optimum():
    """The result, and the field that the output calls the thickness."""
    problem = bracket.problem()
    result = solve(problem)
    (thickness,) = (state for state in problem.state if state.name == "thickness")
    return result, thickness


def checkered_cells(thickness):
    """How many cells are 5% thicker than each of their four neighbours, or thinner than each."""
    plate = thickness.function_space.mesh
    t = fem.Function(fem.functionspace(plate, ("DG", 0)))
    t.interpolate(thickness)
    plate.topology.create_connectivity(1, 2)
    sides = plate.topology.connectivity(1, 2)
    inner = sides.offsets[:-1][np.diff(sides.offsets) == 2]
    first, second = t.function_space.dofmap.list[sides.array[[inner, inner + 1]], 0]
    step = np.log(t.x.array[first] / t.x.array[second])
    step = np.sign(step) * (abs(step) > np.log(1.05))
    votes = np.bincount(np.append(first, second), np.append(step, -step))
    return np.sum(abs(votes) == 4)


def test_quadratic_elements_find_it_within_its_limit(optimum):
    assert 0.99 * LIMIT < largest_stress(optimum[1]) <= 1.03 * LIMIT


def test_its_check_finds_the_peak_in_the_fillet_that_an_independent_analysis_does(optimum):
    result, thickness = optimum
    (stress,) = result.check.constraints
    assert stress.checked == pytest.approx(largest_stress(thickness, at_corners=True), rel=1e-3)
    assert np.hypot(*np.subtract(stress.where, 0.1)) == pytest.approx(0.02, rel=1e-2)
    assert "exploits its mesh" in result.message


def test_the_objective_is_the_mass_of_that_thickness(optimum):
    result, thickness = optimum
    assert mass(thickness) == pytest.approx(result.objective, rel=1e-9)
    assert result.objective <= 0.125
    assert result.iterations <= 45


def test_the_thickness_is_within_its_bounds_and_has_no_checkerboard(optimum):
    _, thickness = optimum
    assert 0.5e-3 <= thickness.x.array.min() < thickness.x.array.max() <= 20e-3
    assert checkered_cells(thickness) == 0


@pytest.mark.slow
def test_without_the_filter_both_checks_fail():
    problem = bracket.problem(radius=0)
    assert solve(problem).objective == pytest.approx(0.11538, rel=1e-3)
    assert largest_stress(problem.control) > 1.5 * LIMIT
    assert checkered_cells(problem.control) > 50


@pytest.mark.slow
@pytest.mark.parallel
def test_a_limit_at_the_edges_holds_the_fillet_too():
    problem = bracket.problem(edges=True)
    result = solve(problem)
    assert result.objective == pytest.approx(0.1396, rel=5e-3)
    assert largest_stress(problem.state[0]) <= 1.03 * LIMIT
    assert (
        largest_stress(problem.state[0], at_corners=True) <= 1.15 * LIMIT
    )  # The default has 1.33.


@pytest.mark.parametrize(
    "bad", [{"radius": -1e-3}, {"radius": np.inf}, {"radius": np.nan}, {"thinnest": 0.0}], ids=str
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(po.ProblemError, match=f"^{next(iter(bad))} must"):
        bracket.problem(**bad)
