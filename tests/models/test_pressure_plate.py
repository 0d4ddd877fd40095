"""The clamped plate: its analysis against thin-plate theory, and its optimum across methods."""

from mpi4py import MPI

import numpy as np
import pytest

import pdeopt as po
from pdeopt.models import pressure_plate

pytestmark = pytest.mark.parallel

SIDE, PRESSURE, YOUNG, POISSON, YIELD = 0.32, 0.4e6, 73.1e9, 0.33, 326e6


def largest(values):
    return MPI.COMM_WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)


def uniform(n, thickness):
    """The greatest deflection and the greatest stress of a uniform plate."""
    problem = pressure_plate.problem(n)
    rf = po.ReducedFunctional(problem)
    stress = rf.constraints(np.full_like(rf.start, thickness))
    return largest(problem.state.x.array[2::3]), largest(stress)


def kirchhoff_deflection(thickness):
    rigidity = YOUNG * thickness**3 / (12 * (1 - POISSON**2))
    return 0.001265 * PRESSURE * SIDE**4 / rigidity


def optimum(n, method):
    """The mass of a design that has been checked to be feasible and at its stress limit."""
    problem = pressure_plate.problem(n)
    result = po.minimize(problem, method, verbose=False)
    assert result.converged, result.message
    stress = po.ReducedFunctional(problem).constraints(result.x)
    assert largest(stress) == pytest.approx(YIELD, rel=1e-4)
    assert largest(result.x) <= 20e-3
    assert largest(-result.x) <= -1e-3
    return pressure_plate.mass(problem.control)


def test_deflection_is_the_textbook_one_plus_a_little_shear():
    deflection, _ = uniform(20, 5e-3)
    assert 1.0 < deflection / kirchhoff_deflection(5e-3) < 1.01


@pytest.mark.parametrize("thickness", [1e-3, 1e-4])
@pytest.mark.parametrize(("n", "error"), [(4, 2e-2), (20, 1e-3)])
def test_thin_plates_do_not_lock(n, error, thickness):
    deflection, _ = uniform(n, thickness)
    assert deflection == pytest.approx(kirchhoff_deflection(thickness), rel=error)


def test_stress_tends_to_the_textbook_one_at_the_middle_of_an_edge():
    normal = 6 * 0.0513 * PRESSURE * SIDE**2 / 1e-3**2
    von_mises = normal * np.sqrt(1 - POISSON + POISSON**2)
    # A cell's stress is that of half a cell from the edge, so extrapolate to no size.
    (_, coarse), (_, fine) = uniform(20, 1e-3), uniform(40, 1e-3)
    assert 2 * fine - coarse == pytest.approx(von_mises, rel=5e-3)


def test_each_cell_has_one_thickness_and_one_limit():
    rf = po.ReducedFunctional(pressure_plate.problem(5))
    assert MPI.COMM_WORLD.allreduce(len(rf.start)) == 25
    assert MPI.COMM_WORLD.allreduce(len(rf.limits[1])) == 25


@pytest.mark.parametrize("smoothing", [0.0, 0.03])
def test_objective_is_the_mass_plus_the_penalty(smoothing):
    n, slope = 8, 0.05
    problem = pressure_plate.problem(n, smoothing)
    problem.control.interpolate(lambda x: 2e-3 + slope * x[0])
    mass = 2780 * 0.16**2 * 6e-3
    penalty = 2780 * smoothing**2 / 5e-3 * slope**2 * 0.16**2 * (n - 1) / n
    assert pressure_plate.mass(problem.control) == pytest.approx(mass)
    rf = po.ReducedFunctional(problem)
    assert rf(rf.start) == pytest.approx(mass + penalty)


def test_derivatives_are_exact():
    outcome = po.taylor_test(pressure_plate.problem(6))
    assert outcome.passed, outcome


def test_homotopy_and_ipopt_agree():
    pytest.importorskip("cyipopt")
    assert optimum(16, "homotopy") == pytest.approx(optimum(16, "ipopt"), rel=1e-3)


@pytest.mark.slow
def test_the_mass_settles_under_refinement():
    assert optimum(70, "homotopy") == pytest.approx(optimum(40, "homotopy"), rel=1e-2)


@pytest.mark.parametrize(
    "bad", [{"n": 1}, {"n": 2.5}, {"smoothing": -1.0}, {"smoothing": np.nan}], ids=str
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(po.ProblemError, match=f"^{next(iter(bad))} must"):
        pressure_plate.problem(**bad)


def test_its_check_gives_the_same_design_the_same_penalty():
    problem = pressure_plate.problem(4, check=True)
    problem.control.interpolate(lambda x: 5e-3 + 0.05 * x[0] * (x[1] > 0.08))
    objective = po.check(problem, problem.finer).objective
    assert objective.checked == pytest.approx(objective.seen, rel=1e-12)
    assert objective.seen > 1.1 * pressure_plate.mass(problem.control)
