"""The pieces against closed forms, continuation, and the designs of the topology model."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, function, integrate, largest, owned, semilinear_parts, solve, square

import pdeopt as po
from pdeopt.models import topology
from pdeopt.topology import heaviside, helmholtz_filter, passive, simp, total_variation

pytestmark = pytest.mark.parallel


@given(st.floats(0, 1), st.floats(0.5, 500), st.floats(0.2, 0.8))
def test_the_step_is_that_of_the_formula(density, sharpness, level):
    below, above = np.tanh(sharpness * level), np.tanh(sharpness * (1 - level))
    expected = (below + np.tanh(sharpness * (density - level))) / (below + above)
    value = heaviside(ufl.as_ufl(density), sharpness, level=level)
    assert value(()) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("density", "stiffness"), [(0.0, 0.1), (0.25, 0.2125), (1.0, 1.0)])
def test_simp(density, stiffness):
    assert simp(ufl.as_ufl(density), 1.5, void=0.1)(()) == pytest.approx(stiffness)


def test_a_fractional_power_and_a_sharp_step_have_derivatives_at_zero():
    V = fem.functionspace(square(4), ("P", 1))
    density = fem.Function(V)
    total = (simp(density, fem.Constant(V.mesh, 1.5)) + heaviside(density, 2000)) * ufl.dx(degree=1)
    one = function(V, 1.0)
    assert np.isfinite(integrate(ufl.derivative(ufl.derivative(total, density, one), density, one)))


def filtered(values, radius, n):
    domain = square(n)
    V = fem.functionspace(domain, ("P", 1))
    density, smooth = function(fem.functionspace(domain, ("DG", 0)), values), fem.Function(V)
    residual = helmholtz_filter(density, smooth, fem.Constant(domain, radius))
    problem = po.Problem(
        state=smooth, control=density, residual=residual, objective=smooth * ufl.dx
    )
    po.ReducedFunctional(problem)(owned(density))
    return density, smooth


def test_the_filter_damps_a_wave_as_its_equation_says():
    _, smooth = filtered(lambda x: np.cos(2 * np.pi * x[0]), 0.5, 48)
    assert largest(smooth.x.array) == pytest.approx(1 / (1 + (2 * np.pi * 0.5) ** 2 / 12), rel=0.01)


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_the_filter_keeps_the_volume_and_the_bounds(radius):
    density, smooth = filtered(lambda x: x[0] + x[1] ** 2 < 0.6, radius, 8)
    assert integrate(smooth * ufl.dx) == pytest.approx(integrate(density * ufl.dx))
    assert largest(abs(smooth.x.array - 0.5)) <= 0.5 + 1e-12


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_the_total_variation_of_a_step_is_its_length(element):
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 3)], (8, 8), mesh.CellType.quadrilateral)
    density = function(fem.functionspace(domain, element), lambda x: x[0] > 0.51)
    assert integrate(total_variation(density, 1e-6)) == pytest.approx(3, rel=1e-5)


def test_passive_regions_stay_as_they_are():
    parts = semilinear_parts()
    density = parts["control"]
    left = mesh.locate_entities(density.function_space.mesh, 2, lambda x: x[0] < 0.26)
    solve(po.Problem(**parts, bounds=passive(density, solid=left, void=lambda x: x[0] > 0.74)))
    x, values = density.function_space.tabulate_dof_coordinates()[:, 0], density.x.array
    assert np.all(values[x < 0.26] == 1)
    assert np.all(values[x > 0.74] == 0)
    between = values[abs(x - 0.5) < 0.2]
    assert (largest(between), largest(-between)) == (1, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda q: simp(q, 0.5), "penalty"),
        (lambda q: simp(q, void=1), "void"),
        (lambda q: heaviside(q, 0), "sharpness"),
        (lambda q: helmholtz_filter(q, q, 0.1), "continuous"),
        (lambda q: helmholtz_filter(q, q, float("nan")), "radius"),
        (lambda q: total_variation(2 * q, 0.1), "Function"),
        (lambda q: passive(q, solid=lambda x: x[0] > 2), "`solid` is empty"),
        (lambda q: passive(q, void=[10**6]), "cell numbers"),
        (lambda q: po.Problem(**semilinear_parts(), solid=ufl.grad(q)), "`solid` must be"),
        (lambda _: topology.problem("bridge"), "mbb, michell"),
        (lambda _: topology.problem(formulation="sharp"), "filtered, paper"),
        (lambda _: topology.problem(nx=-3), "nx"),
        (lambda _: topology.problem(volume=30), "volume"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(po.ProblemError, match=message):
        build(fem.Function(fem.functionspace(square(4), ("DG", 0))))


def regularised(alpha):
    parts = semilinear_parts(alpha=alpha)
    (weight,) = (c for c in parts["objective"].constants() if c.value == alpha)
    return po.Problem(**parts), weight


def test_each_stage_starts_from_the_last_design():
    problem, alpha = regularised(0.5)
    stages = po.continuation(problem, alpha, [1e-2, 1e-4, 1e-4], stage_tol=1e-7, verbose=False)
    assert stages[0].objective == pytest.approx(solve(regularised(1e-2)[0]).objective)
    assert stages[2].objective == pytest.approx(solve(regularised(1e-4)[0]).objective)
    assert [stage.iterations > 0 for stage in stages] == [True, True, False]
    assert alpha.value == 1e-4


def test_a_callback_stops_the_whole_series():
    problem, alpha = regularised(0.5)
    with pytest.warns(po.ConvergenceWarning):
        stages = po.continuation(
            problem, alpha, [1e-2, 1e-4], callback=lambda _: True, verbose=False
        )
    assert [stage.status for stage in stages] == [po.Status.STOPPED]


def test_continuation_refuses_before_it_changes_anything(shared_tmp_path):
    problem, alpha = regularised(0.5)
    (shared_tmp_path / "stage-2").mkdir(exist_ok=True)
    (shared_tmp_path / "stage-2" / "result.json").touch()
    COMM.barrier()
    stranger = fem.Constant(problem.control.function_space.mesh, 1.0)
    for parameter, values, message in [
        (stranger, [1], "appears in the problem"),
        (alpha, [], "finite numbers"),
        (alpha, [1, np.nan], "finite numbers"),
        (alpha, 3, "finite numbers"),
        (alpha, [1, 2], "stage-2 already holds"),
    ]:
        with pytest.raises(po.ProblemError, match=message):
            po.continuation(problem, parameter, values, output=shared_tmp_path)
    assert (alpha.value, largest(abs(problem.control.x.array))) == (0.5, 0)


@pytest.mark.parametrize("formulation", ["filtered", "paper"])
def test_the_derivatives_of_the_model(formulation):
    assert po.taylor_test(topology.problem(nx=12, formulation=formulation)).passed


def test_a_solid_block_bends_as_a_timoshenko_beam():
    rf = po.ReducedFunctional(topology.problem("cantilever", nx=30))
    bending, shear = 4 * 1.5**3, 1.2 * 1.5 * 2.6
    assert rf(np.ones_like(rf.start)) == pytest.approx(bending + shear, rel=0.03)


@pytest.mark.parametrize(
    ("case", "nx", "formulation"),
    [
        ("mbb", 45, "filtered"),
        ("michell", 30, "filtered"),
        ("mbb", 90, "paper"),
    ],  # Its edges are a cell wide.
)
def test_a_design_is_black_and_white_and_has_its_volume(case, nx, formulation):
    problem = topology.problem(case, nx, formulation)
    result = solve(problem, tol=1e-4)
    density, dx = problem.control, ufl.dx(problem.control.function_space.mesh)
    area = integrate(1 * dx)
    assert integrate(density * dx) == pytest.approx(0.3 * area, rel=0.01)
    assert COMM.allreduce(np.sum(abs(result.x - 0.5) < 0.4)) < 0.25 * COMM.allreduce(len(result.x))
    assert result.objective < 0.3 * result.history[0].objective


@pytest.mark.slow
def test_a_run_of_the_box_leaves_its_solid(shared_tmp_path):
    solve(topology.problem("box", nx=8, volume=0.5), "rom", tol=1e-3, output=shared_tmp_path)
    facet = [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")]
    corners = np.fromfile(shared_tmp_path / "solid.stl", facet, offset=84)["corners"]
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(0.5 * 2, rel=0.15)
    assert (shared_tmp_path / "solid.png").exists()
