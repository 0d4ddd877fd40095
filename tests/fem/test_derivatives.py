"""Taylor rates for every kind of control, state, objective and constraint."""

import numpy as np
import pytest
from dolfinx import fem
from kinds import (
    coefficient_in_1d,
    constant_on_interior_facets,
    constants_and_a_function,
    control_on_a_submesh,
    diffusion,
    functions_of_integrals,
    limit_at_quadrature_points,
    mixed_control,
    navier_stokes_inflow,
    neumann_control_and_facet_integrals,
    overlapping_dirichlet_controls,
    pose,
    region_on_one_rank,
    sheet_in_si_units,
    source_in_3d,
)
from problems import COMM, semilinear, square
from ufl import dx

import pdeopt as po

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "build",
    [
        coefficient_in_1d,
        source_in_3d,
        constants_and_a_function,
        neumann_control_and_facet_integrals,
        constant_on_interior_facets,
        overlapping_dirichlet_controls,
        region_on_one_rank,
        control_on_a_submesh,
        mixed_control,
        navier_stokes_inflow,
        functions_of_integrals,
        limit_at_quadrature_points,
        sheet_in_si_units,
    ],
)
def test_taylor_rates_and_symmetry(build):
    problem = build()
    test = po.taylor_test(problem)
    assert test.passed, str(test)
    assert test.rates == pytest.approx((1, 2, 3), abs=0.1)

    rf, rng = po.ReducedFunctional(problem), np.random.default_rng(COMM.rank)
    x, m = rf.start, len(rf.limits[0])
    y, a, b = rng.normal(size=m), *[(rng.normal(size=len(x)), rng.normal(size=m)) for _ in "ab"]
    forward, backward = (
        COMM.allreduce(np.concatenate(rf.kkt(x, y, *first)) @ np.concatenate(second))
        for first, second in ((a, b), (b, a))
    )
    assert forward == pytest.approx(backward, rel=1e-9)


@pytest.mark.parametrize("build", [constant_on_interior_facets, control_on_a_submesh])
def test_a_rank_may_own_no_control(build):
    assert COMM.allgather(len(po.ReducedFunctional(build()).start)).count(0) == COMM.size - 1


def test_the_test_leaves_the_start_in_place():
    problem = semilinear()
    problem.control.x.array[:], problem.state.x.array[:] = 3.0, 0.1
    po.taylor_test(problem)
    assert set(problem.control.x.array) == {3.0}
    assert set(problem.state.x.array) == {0.1}


@pytest.mark.parametrize(("kink", "words"), [(abs, "first"), (lambda q: abs(q) * q, "second")])
def test_a_kink_fails_the_test(kink, words):
    V, u, v, F = diffusion(square(4))
    q = fem.Function(V)
    test = po.taylor_test(pose(u, q, F - (q + kink(q)) * v * dx))
    assert not test.passed
    assert f"{words} derivative is wrong" in str(test)
