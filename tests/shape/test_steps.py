"""The parts of a step: how nodes follow the handles, the guards, and the subproblem."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from shapes import gathered, plate, square, torsion

import pdeopt as po
from pdeopt.core.point import Point
from pdeopt.core.statement import compiled
from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.remeshing.simplices import normals
from pdeopt.linalg.layout import Layout
from pdeopt.shape import guards
from pdeopt.shape.boundary import Boundary, Hinges, Roles
from pdeopt.shape.derivatives import derivatives_along
from pdeopt.shape.motion import handles_of, motions
from pdeopt.shape.subproblem import Penalty, minimiser
from pdeopt.shape.walls import Walls

SEEDS = st.integers(0, 2**32 - 1)


def boundary_of(body, fixed=(), sliding=()):
    groups = [[g for g, name in body.names.items() if name in names] for names in (fixed, sliding)]
    return Boundary(body, Roles(*groups))


def moves_of(boundary, x):
    moves, energy = motions(boundary, handles_of(boundary), x)
    return moves.reshape(*x.shape, -1), energy


def cube(n=4):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    sides = {"left": lambda x: x[0] == 0, "floor": lambda x: x[2] == 0}
    return gathered(po.make_part(domain, facets=sides))


@pytest.fixture(scope="module")
def holed():
    body = gathered(plate(side=8.0))
    return body, boundary_of(body, ["right", "top"], ["left", "bottom"])


def test_fixed_nodes_stay_and_sliding_ones_keep_their_line(holed):
    body, boundary = holed
    moves, _ = moves_of(boundary, body.x)
    assert not moves[(body.x == 8).any(axis=1)].any()
    for axis in (0, 1):
        on_line = moves[body.x[:, axis] == 0]
        assert abs(on_line[:, axis]).max() < 1e-14
        assert abs(on_line[:, 1 - axis]).max() == pytest.approx(1)


def test_a_face_of_a_cube_slides_and_its_far_corner_moves_every_way():
    body = cube()
    moves, energy = moves_of(boundary_of(body, ["left"], ["floor"]), body.x)
    assert not moves[body.x[:, 0] == 0].any()
    assert abs(moves[body.x[:, 2] == 0, 2]).max() < 1e-14
    assert np.linalg.matrix_rank(moves[(body.x == 1).all(axis=1)][0], 1e-3) == 3
    assert np.linalg.eigvalsh(energy).min() > 0


def test_no_step_moves_nodes_without_changing_the_shape(holed):
    """At least a tenth of any step is across the boundary, so none only rearranges cells."""
    body, boundary = holed
    moves, _ = moves_of(boundary, body.x)
    facets = boundary.facets[boundary.is_free]
    across = np.einsum("fi,fnic->fnc", normals(body.x, facets), moves[facets])
    whole, normal = (a.reshape(-1, moves.shape[2]) for a in (moves[facets], across))
    assert scipy.linalg.eigvalsh(normal.T @ normal, whole.T @ whole).min() > 0.1**2


@given(SEEDS)
def test_any_step_bends_the_boundary_as_a_spline_does(holed, seed):
    """The roughest displacement of its nodes would have fourth differences of 16 times its size."""
    body, boundary = holed
    moves, _ = moves_of(boundary, body.x)
    step = moves @ np.random.default_rng(seed).uniform(-1, 1, moves.shape[2])
    hole = np.flatnonzero(boundary.is_moving)
    along = step[hole[np.argsort(body.x[hole, 1])]]
    assert abs(np.diff(along, 4, axis=0)).max() < 2.5 * abs(along).max()


def test_the_motions_know_no_unit_of_length():
    small, large = (gathered(square(4, side)) for side in (1e-4, 1e3))
    first, second = (moves_of(boundary_of(body, ["left"]), body.x)[0] for body in (small, large))
    # At a corner, any two directions across each other serve.
    spans = [np.linalg.qr(each.reshape(-1, each.shape[2])).Q for each in (first, second)]
    np.testing.assert_allclose(spans[0] @ spans[0].T, spans[1] @ spans[1].T, atol=1e-9)


def test_a_border_between_two_groups_does_not_creep():
    halves = {"load": lambda x: (x[1] == 1) & (x[0] <= 0.5), "base": lambda x: x[1] == 0}
    body = gathered(po.make_part(square(8).mesh, facets=halves))
    moves, _ = moves_of(boundary_of(body, ["base"]), body.x)
    ((along, across),) = moves[(body.x == (0.5, 1)).all(axis=1)]
    assert abs(along).max() < 1e-14 < abs(across).max()


def test_a_notch_has_a_positive_fold(holed):
    body, boundary = holed
    hinges = Hinges.of(body.x, boundary.facets)
    np.testing.assert_allclose(hinges.folds[boundary.is_smooth], np.pi / 2 / 24)
    solid = cube(2)
    folds = Hinges.of(solid.x, boundary_of(solid).facets).folds
    assert set(np.degrees(folds).round(6)) == {0, -90}


@pytest.mark.parametrize("dim", [2, 3])
def test_the_guards_measure_a_width_and_the_way_to_a_wall(dim):
    body = gathered(square(4)) if dim == 2 else cube(3)
    boundary, walls, sizes = boundary_of(body), Walls.of(body), np.full(len(body.x), 0.4)
    walls = Walls(1.2 * walls.x - 0.1, walls.facets)
    values, jacobian = guards.stacked(
        guards.widths(boundary, body.x, sizes), guards.within(boundary, body.x, sizes, walls)
    )
    swelling = jacobian @ (body.x - 0.5).ravel()
    kinds = np.unique((boundary.length * np.column_stack([values, swelling])).round(9), axis=0)
    np.testing.assert_allclose(kinds, [[0.2 - 1, -1], [-0.1, 0.5]])


def test_a_re_entrant_corner_of_the_walls_is_kept_out_of_an_edge():
    body = gathered(square(1))
    notched = np.array([(-1, -1), (2, -1), (2, 2), (1.5, 2), (0.5, 1.1), (-0.5, 2), (-1, 2)], float)
    walls = Walls(notched, np.column_stack([np.arange(7), np.roll(np.arange(7), -1)]))
    boundary = boundary_of(body)
    values, jacobian = guards.within(boundary, body.x, np.ones(len(body.x)), walls)
    assert boundary.length * values.max() == pytest.approx(-0.1)
    rise = np.outer(body.x[:, 0], (0, 1)).ravel()
    assert boundary.length * (jacobian @ rise)[values.argmax()] == pytest.approx(0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_guards_of_notches_and_cells_have_the_derivatives_that_they_claim(dim):
    body = gathered(plate(side=2.0)) if dim == 2 else cube(3)
    boundary, sizes = boundary_of(body, sliding=["left"]), np.full(len(body.x), 0.4)
    noise, step = np.random.default_rng(0).standard_normal((2, *body.x.shape))

    def rows(x):
        least = 0.8 * cell_quality(body.x[boundary.cells])
        return guards.stacked(
            guards.notches(boundary, x, sizes, 0.5), guards.cells(boundary, x, least)
        )

    (before, jacobian), (after, _) = (rows(body.x + 1e-3 * noise + t * step) for t in (0, 1e-8))
    assert len(before) > len(boundary.cells)
    np.testing.assert_allclose((after - before) / 1e-8, jacobian @ step.ravel(), atol=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_the_derivatives_along_many_directions_are_those_of_the_adjoints(options):
    problem = torsion(square(3))
    problem.petsc_options = options or {}
    model, reduced = compiled(problem).model(), po.ReducedFunctional(problem)
    directions = np.random.default_rng(MPI.COMM_WORLD.rank).standard_normal((len(model.start), 70))
    x, multipliers = 1e-3 * directions[:, 0], np.full(model.limits.layout.owned, 0.3)
    gradient, jacobian, hessian = derivatives_along(Point.solve(model, x), multipliers, directions)
    assert model.counts.linear_solves >= 70
    assert (model.counts.factorizations == 2) == (options is None)
    total, close = model.bounds.layout.total, partial(np.testing.assert_allclose, atol=1e-9)
    close(gradient, total(reduced.derivative(x) @ directions))
    for n in (0, 69):
        close(jacobian[:, n], reduced.jacobian(x, directions[:, n]))
        close(hessian[n], total(reduced.hessian(x, directions[:, n], multipliers) @ directions))


@pytest.mark.parametrize("dim", [2, 3])
def test_walls_know_what_they_enclose(dim):
    body = gathered(plate(side=3.0)) if dim == 2 else cube(2)
    points = np.random.default_rng(1).uniform(-0.5, 3.5 if dim == 2 else 1.5, (200, dim))
    is_inside = (points > 0).all(axis=1) & (points < body.x.max()).all(axis=1)
    is_inside &= dim == 3 or np.linalg.norm(points, axis=1) > 1
    np.testing.assert_array_equal(Walls.of(body).enclose(points), is_inside)


@given(SEEDS)
def test_the_subproblem_is_solved_as_a_smooth_optimizer_solves_it(seed):
    random, rows = np.random.default_rng(seed), 12
    root, jacobian = random.standard_normal((4, 4)), random.standard_normal((rows, 4))
    hessian, gradient = root @ root.T + 0.1 * np.eye(4), random.standard_normal(4)
    values, estimates = random.standard_normal((2, rows))
    lower = random.choice([-np.inf, -1.0, 0.5], rows)
    upper, stiffness = random.choice([0.5, 2.0, np.inf], rows), 10 ** random.uniform(-1, 2, rows)

    def function(s):
        shifted = values + jacobian @ s + estimates / stiffness
        beyond = shifted - shifted.clip(lower, upper)
        return gradient @ s + s @ hessian @ s / 2 + stiffness @ beyond**2 / 2

    penalty = Penalty(lower, upper, estimates, stiffness, Layout(MPI.COMM_SELF, rows))
    step = minimiser(gradient, hessian, penalty, values, jacobian, np.zeros(4))
    assert function(step) <= scipy.optimize.minimize(function, np.zeros(4)).fun + 1e-5
