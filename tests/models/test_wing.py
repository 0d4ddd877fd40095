"""The two disciplines of the wing against their classical theories, and the wing itself."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import COMM, largest, solve

import pdeopt as po
from pdeopt.models import wing
from pdeopt.models.common import wing_box
from pdeopt.models.common.lattice import Lattice
from pdeopt.models.common.wing_box import WingBox


@pytest.mark.parametrize("mach", [0.0, 0.7])
def test_a_slender_elliptic_wing_follows_lifting_line_theory(mach):
    aspect, angle, area = 20, 0.01, 4 / 20
    y = np.sin(np.linspace(0, np.pi / 2, 41))
    chords = 2 * area / np.pi * np.sqrt(1 - y**2 + 1e-12)
    air = Lattice(np.outer(chords, np.linspace(-0.25, 0.75, 5)), y, mach=mach, pressure=1, lift=1)
    lifts = air.solve_state(np.concatenate([np.zeros(41 * 5), np.full(40, angle)]), None)
    lift, drag = 2 * lifts.sum() / area, 2 * air.drag(lifts) / area
    assert lift / angle == pytest.approx(2 * np.pi / (np.sqrt(1 - mach**2) + 2 / aspect), rel=0.05)
    assert lift**2 / (np.pi * aspect * drag) == pytest.approx(1, rel=0.05)


@pytest.mark.parallel
def test_a_straight_box_bends_like_a_beam():
    width, length, depth, gauge, load = 1.0, 14.0, 0.4, 4e-3, 1e3
    box = WingBox(lambda shares: shares * (width, length, depth), refine=1)
    box.thickness.x.array[:] = gauge
    is_spar = np.isin(box.nodes[:, 0], (0, 1)) & (box.nodes[:, 2] == 0.5)
    lengths = length / 36 * np.where(np.isin(box.nodes[:, 1], (0, 1)), 0.5, 1)
    box.pressure.x.array[:] = is_spar * load / 2 * lengths / box.areas
    problem = po.Problem(
        state=box.motion,
        control=[box.thickness, box.pressure],
        residual=box.residual,
        bcs=[box.clamp],
        objective=box.thickness * ufl.dx,
    )
    analysis = po.ReducedFunctional(problem)
    analysis(analysis.start)

    inertia = gauge * (width * depth**2 / 2 + depth**3 / 6)
    tip = load * length**4 / (8 * wing_box.MODULUS * inertia)
    assert largest(box.motion.x.array[box.heights]) == pytest.approx(tip, rel=0.05)
    stress = fem.Function(space := box.thickness.function_space)
    stress.interpolate(fem.Expression(box.stress, space.element.interpolation_points))
    middle = np.isclose(space.tabulate_dof_coordinates()[:, 1], (17.5 / 36) * length)
    expected = load * (18.5 / 36 * length) ** 2 / 2 * depth / 2 / inertia / wing_box.YIELD
    assert largest(stress.x.array[middle]) == pytest.approx(expected, rel=0.05)


@pytest.fixture(scope="module")
def transfer():
    box, chordwise, spanwise = (
        WingBox(wing.within_wing, 1),
        *map(np.linspace, (0, 0), (1, 1), (7, 13)),
    )
    vertices = wing.planform(chordwise, spanwise[:, None]).ravel(), spanwise.repeat(7)
    return (
        box,
        np.array(vertices) * [[1], [wing.HALF_SPAN]],
        *wing.transfers(box, chordwise, spanwise),
    )


@given(seed=st.integers(0, 100))
def test_the_transfer_conserves_force_moments_and_work(transfer, seed):
    box, vertices, heights, loads = transfer
    random = np.random.default_rng(seed)
    forces, motion = random.normal(size=heights.shape[0]), random.normal(size=heights.shape[1])
    nodal = box.areas * (loads @ forces)
    assert nodal.sum() == pytest.approx(forces.sum())
    assert nodal @ wing.within_wing(box.nodes)[:, :2] == pytest.approx(vertices @ forces)
    assert nodal @ motion[box.heights] == pytest.approx(forces @ (heights @ motion))


@pytest.mark.parallel
@pytest.mark.slow
def test_the_coupled_wing_starts_trimmed_and_has_exact_derivatives():
    problem = wing.problem()
    analysis = po.ReducedFunctional(problem)
    assert analysis(analysis.start) == pytest.approx(1)
    assert problem.disciplines["air"].lifts.sum() == pytest.approx(wing.WEIGHT / 2)
    assert po.taylor_test(problem).passed


def test_an_unknown_kind_of_stress_limit_is_refused():
    with pytest.raises(po.ProblemError, match="ks or cells"):
        wing.problem(stress="p-norm")


def optimum(architecture, stress):
    problem = wing.problem(architecture, stress)
    result, air = solve(problem), problem.disciplines["air"]
    assert air.lifts.sum() == pytest.approx(wing.WEIGHT / 2, rel=1e-6)
    return result, air.drag(air.lifts), wing.mass(problem.disciplines["box"].control[0])


@pytest.mark.slow
@pytest.mark.parallel
def test_both_architectures_find_one_wing_and_cell_limits_a_lighter_one():
    (_, *mdf), (result, *idf) = optimum("mdf", "ks"), optimum("idf", "ks")
    assert idf == pytest.approx(mdf, rel=5e-5)
    assert COMM.allreduce(len(result.x)) > 1000 + 114
    assert np.median([record.details["krylov"] for record in result.history]) <= 10
    assert optimum("mdf", "cells")[2] < 0.97 * mdf[1]
