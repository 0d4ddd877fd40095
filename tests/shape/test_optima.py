"""Free shapes reach the optima that are known in closed form, with their defaults."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import measure, quality
from dolfinx import fem, mesh
from shapes import (
    channel,
    displacement,
    gathered,
    loaded_plate,
    nodes_of,
    plate,
    quarter_bar,
    square,
    stokes_flow,
    torsion,
)

import pdeopt as po

pytestmark = pytest.mark.parallel


def solved(shape):
    result = po.minimize(shape, verbose=False)
    assert result.converged
    return result


def largest(part, expression, points):
    """At some points of every cell of the part as it is, with no help from pdeopt."""
    cells = np.arange(part.mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = fem.Expression(expression, np.array(points)).eval(part.mesh, cells)
    return part.mesh.comm.allreduce(values.max(), MPI.MAX)


@pytest.mark.parametrize("side", [1.0, 1e-4])
def test_a_square_bar_becomes_round(side):
    shape = quarter_bar(side=side)
    result = solved(shape)
    assert result.objective == pytest.approx(-(side**4) / (2 * np.pi), rel=1e-3)
    assert result.multipliers[0] == pytest.approx(side**2 / np.pi, rel=1e-3)
    rim = np.vstack([nodes_of(shape.part, name) for name in ("right", "top")])
    np.testing.assert_allclose(np.linalg.norm(rim, axis=1), 2 * side / np.sqrt(np.pi), rtol=1e-3)
    assert abs(nodes_of(shape.part, "left")[:, 0]).max() < 1e-14 * side
    assert result.history[-1].details["mesh"] > 1
    assert result.history[-1].details["quality"] == pytest.approx(quality(gathered(shape.part)))


def test_a_bar_that_nothing_holds_and_that_starts_far_too_small():
    shape = po.FreeShape(partial(torsion, area=4.0), square(6), check=False)
    assert solved(shape).objective == pytest.approx(-16 / (8 * np.pi), rel=1e-3)


def test_a_design_space_holds_the_part_back():
    """The round bar would reach 1.128."""
    box = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (1.05, 2)], (3, 4), mesh.CellType.quadrilateral
    )
    shape = quarter_bar(within=box)
    result, body = solved(shape), gathered(shape.part)
    assert body.x[:, 0].max() == pytest.approx(1.05, abs=1e-3)
    assert body.x[:, 1].max() > 1.14
    assert measure(body) == pytest.approx(1, abs=1e-5)
    assert 0.98 < result.objective * -2 * np.pi < 0.999


def test_an_interface_moves_and_a_constant_goes_along_to_its_bound():
    """A heater of one area is hottest as a disc about the corner. Its power is limited too."""

    def heated(part):
        V, d = fem.functionspace(part.mesh, ("Lagrange", 1)), displacement(part)
        u, v, power = fem.Function(V), ufl.TestFunction(V), fem.Constant(part.mesh, 1.0)
        cold = np.concatenate([part.facets("right"), part.facets("top")])
        return po.Problem(
            state=u,
            control=[power, d],
            shape=d,
            bounds=[(0.0, 3.0), None],
            residual=ufl.dot(ufl.grad(u), ufl.grad(v)) * part.dx() - power * v * part.dx("heater"),
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, cold), V)],
            objective=-u * part.dx("heater"),
            constraints=[po.Integral(1 * part.dx("heater")) == 1 / 16],
        )

    box = square(16)
    sides = {
        name: lambda x, a=axis, p=place: x[a] == p
        for name, axis, place in (("left", 0, 0), ("bottom", 1, 0), ("right", 0, 1), ("top", 1, 1))
    }
    part = po.make_part(box.mesh, facets=sides, cells={"heater": lambda x: x[:2].max(0) <= 0.25})
    shape = po.FreeShape(
        heated, part, fixed=["right", "top"], sliding=["left", "bottom"], check=False
    )
    solved(shape)
    body = gathered(shape.part)
    heater = body.x[body.cells[body.members[shape.part.groups["heater"]]]]
    assert np.linalg.norm(heater, axis=2).max() == pytest.approx(0.5 / np.sqrt(np.pi), rel=0.01)
    assert shape.problem.control[0].value == pytest.approx(3.0)


@pytest.mark.parametrize(
    ("minimax", "unit", "load"),
    [
        (True, 1.0, 1.0),
        pytest.param(True, 1e-3, 1e8, marks=pytest.mark.slow),
        pytest.param(False, 1.0, 1.0, marks=pytest.mark.slow),
    ],
)
def test_a_hole_under_a_load_of_two_to_one_becomes_the_ellipse(minimax, unit, load):
    shape = po.FreeShape(
        partial(loaded_plate, minimax=minimax, unit=unit, load=load),
        plate(unit=unit),
        fixed=["right", "top"],
        sliding=["left", "bottom"],
        check=False,
    )
    solved(shape)
    hole = nodes_of(shape.part, "hole") / unit
    np.testing.assert_allclose(np.linalg.norm(hole / (2**0.5, 0.5**0.5), axis=1), 1, rtol=5e-3)
    strain = ufl.sym(ufl.grad(shape.problem.state)) / load
    stress = 0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2)
    mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    corners, middles = np.eye(3)[:, :2], (1 - np.eye(3)[:, :2]) / 2
    assert largest(shape.part, mises, corners if minimax else middles) == pytest.approx(3, rel=0.01)


@pytest.mark.slow
def test_a_square_in_stokes_flow_becomes_the_lens():
    """Its wall shear is even, as Pironneau showed, and so its tips are wedges of 102.6°."""
    shape = po.FreeShape(stokes_flow, channel(), fixed=["stream", "outlet"])
    result, rim = solved(shape), nodes_of(shape.part, "obstacle")
    assert result.history[-1].details["mesh"] > 1
    assert result.check.objective.checked == pytest.approx(result.objective, rel=1e-3)
    for sign in (1, -1):
        depths = (sign * rim[:, 0]).max() - sign * rim[:, 0]
        is_flank = (depths > 0.01) & (depths < 0.1)
        slope = 1 / np.polyfit(abs(rim[is_flank, 1]), depths[is_flank], 2)[1]
        assert np.degrees(2 * np.arctan(slope)) == pytest.approx(102.6, abs=4)

    shear, ds = abs(ufl.curl(ufl.split(shape.problem.state)[0])), shape.part.ds("obstacle")
    length, mean, square_mean = (
        MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(shear**n * ds))) for n in range(3)
    )
    assert np.sqrt(square_mean * length / mean**2 - 1) < 0.03


@pytest.mark.slow
def test_a_cube_becomes_a_ball():
    """An eighth of each. The ball's objective is −4π R⁵ / 45."""
    sides = {name: lambda x, i=i: x[i] == 0 for i, name in enumerate("xyz")}
    sides["skin"] = lambda x: x.max(axis=0) == 1
    part = po.make_part(mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), facets=sides)
    shape = po.FreeShape(partial(torsion, held=["skin"]), part, sliding=list("xyz"))
    result, radius = solved(shape), (6 / np.pi) ** (1 / 3)
    assert result.objective == pytest.approx(-np.pi * radius**5 / 90, rel=3e-3)
    np.testing.assert_allclose(
        np.linalg.norm(nodes_of(shape.part, "skin"), axis=1), radius, rtol=0.02
    )
