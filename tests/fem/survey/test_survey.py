"""Supports, loads and meshes, as they are found from a problem's conditions and forms."""

import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, on_boundary, semilinear_parts, sheet, square

import pdeopt as po
from pdeopt.backend.fenicsx.spaces import array_of
from pdeopt.core.statement import compiled
from pdeopt.fem.quality import tensor_cell_quality
from pdeopt.fem.states import ordered_states
from pdeopt.fem.survey.places import Places
from pdeopt.fem.survey.supports import supports_of
from pdeopt.fem.survey.unknowns import displacement_in, fields_of
from pdeopt.fem.survey.whole import Survey

pytestmark = pytest.mark.parallel


def survey_of(problem):
    forms = compiled(problem)
    outputs = forms.system.outputs
    return Survey.of(forms.fields(outputs.split(outputs.zeros())))


def state_of(u, bcs=(), equation=ufl.inner):
    residual = equation(u, ufl.TestFunction(u.function_space)) * ufl.dx
    return ordered_states([u], [residual], bcs)[0]


def supports(u, bcs, controls=()):
    """Nothing is compiled."""
    domain = u.function_space.mesh
    places, views = Places(domain, domain.geometry.x), list(map(array_of, controls))
    found = supports_of(state_of(u, bcs), fields_of("u", u), views, places)
    return [(s.field, s.place.words, s.components, s.values, s.is_controlled) for s in found]


def taylor_hood(name="f"):
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    return fem.Function(fem.functionspace(square(4), basix.ufl.mixed_element(elements)), name=name)


def test_a_clamped_sheet_with_its_load():
    survey = survey_of(sheet(stress=3.0))
    (support,), (load,), (facts,) = (survey.facts[key] for key in ("supports", "loads", "meshes"))
    assert (support["where"], support["components"]) == ("x = 0, y from 0 to 1", ())
    assert (load["where"], load["varies_with"]) == ("x = 2, y from 0 to 1", ())
    assert [*load["resultant"], load["magnitude"]] == pytest.approx([0, -3, 3])
    assert (facts["cells"], facts["vertices"], facts["extent"]) == (128, 153, [[0, 2], [0, 1]])
    assert facts["quality"] == pytest.approx({"least": 1, "median": 1})
    assert facts["elements"] == {
        "state": "Lagrange of degree 1, 2 components",
        "control": "discontinuous Lagrange of degree 0",
    }
    if COMM.rank == 0:
        (acting,) = survey.acting.values()
        assert acting["S1"].place.outlines.shape == acting["L1"].place.outlines.shape == (8, 2, 3)
        assert acting["L1"].arrows[:, 1] == pytest.approx(np.tile([0, -3, 0], (8, 1)))


def test_loads_keep_their_sign_and_their_names_however_the_residual_is_written(monkeypatch):
    part = po.make_part(
        square(4), facets={"inlet": lambda x: x[0] < 0.01, "skin": lambda x: x[0] > 0.99}
    )
    V, x = fem.functionspace(part.mesh, ("P", 1)), ufl.SpatialCoordinate(part.mesh)
    u, q, v = function(V, 5.0), function(V, 2.0), ufl.TestFunction(V)
    flux, film = fem.Constant(part.mesh, 7.0), fem.Constant(part.mesh, 0.5)
    flux.name = "flux"
    monkeypatch.setattr(sys.modules["__main__"], "film", film, raising=False)
    lower_half = ufl.conditional(x[1] < 0.5, 1, 0)
    part.mesh.topology.create_connectivity(0, 2)
    middle = mesh.locate_entities(part.mesh, 0, lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.01)
    dP = ufl.Measure("dP", part.mesh, subdomain_data=mesh.meshtags(part.mesh, 0, middle, 1))
    residual = (
        ((q - u**3) * v - ufl.dot(ufl.grad(u) + x, ufl.grad(v))) * part.dx()
        + flux * lower_half * v * part.ds("inlet")
        - film * (u - 1) * v * part.ds("skin")
        + 4 * v * dP(1)
    )
    objective = po.Integral(u * ufl.dx, name="heat")
    facts = survey_of(po.Problem(state=u, control=q, residual=residual, objective=objective)).facts

    assert [(row["where"], row["varies_with"], *row["resultant"]) for row in facts["loads"]] == [
        ("the whole mesh", ("control",), pytest.approx(2)),
        ("inlet, where x = 0, y from 0 to 0.5", (), pytest.approx(3.5)),
        ("skin", ("state",), pytest.approx(-2)),
        ("x = 0.5, y = 0.5", (), pytest.approx(4)),
    ]
    assert (facts["constants"], facts["objective_name"]) == ({"film": 0.5, "flux": 7.0}, "heat")
    groups = facts["meshes"][0]["groups"]
    assert {group["name"]: group["entities"] for group in groups} == {"inlet": 4, "skin": 4}
    assert facts["meshes"][0]["quality"]["least"] == pytest.approx(np.sqrt(3) / 2)


def test_supports_by_group_and_component_in_3d():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    part = po.make_part(cube, facets={"floor": lambda x: x[2] < 0.01})
    V = fem.functionspace(cube, ("P", 2, (3,)))
    cube.topology.create_connectivity(0, 3)
    corner = mesh.locate_entities(cube, 0, lambda x: x.min(axis=0) > 0.99)

    def held(axis, value, dim, entities):
        dofs = fem.locate_dofs_topological(V.sub(axis), dim, entities)
        return fem.dirichletbc(value, dofs, V.sub(axis))

    floor = part.facets("floor")
    bcs = [held(0, 0.0, 2, floor), held(1, 0.25, 0, corner), held(2, 0.0, 2, floor)]
    assert supports(fem.Function(V), bcs) == [
        ("u", "floor", ("x", "z"), (0, 0), False),
        ("u", "x = 1, y = 1, z = 1", ("y",), (0.25, 0.25), False),
    ]


def test_an_inlet_is_told_from_the_walls_that_share_its_condition():
    flow = taylor_hood()
    W = flow.function_space
    (V, _), (Q, _) = W.sub(0).collapse(), W.sub(1).collapse()
    inflow = function(V, lambda x: np.array([4 * x[1] * (1 - x[1]) * (x[0] < 0.01), 0 * x[0]]))
    origin = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: x[0] + x[1] < 0.01)
    level = fem.Function(Q)
    bcs = [
        fem.dirichletbc(inflow, on_boundary((W.sub(0), V)), W.sub(0)),
        fem.dirichletbc(level, origin, W.sub(1)),
    ]
    assert supports(flow, bcs, [level]) == [
        ("u[0]", "x from 0 to 1, y from 0 to 1", (), (0, 0), False),
        ("u[0]", "x = 0, y from 0 to 1", (), pytest.approx((0, 1)), False),
        ("u[1]", "x = 0, y = 0", (), (0, 0), True),
    ]


def test_a_source_that_is_zero_is_no_load():
    facts = survey_of(po.Problem(**semilinear_parts())).facts
    assert ([row["where"] for row in facts["supports"]], facts["loads"]) == (
        ["the whole boundary"],
        [],
    )


def test_a_load_that_cannot_be_read_costs_nothing_else(monkeypatch):
    monkeypatch.setattr("pdeopt.fem.survey.loads._assembled", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="loads on 'state'"):
        facts = survey_of(sheet()).facts
    assert (len(facts["supports"]), facts["loads"], facts["unread_loads"]) == (1, [], ["state"])


def test_only_a_displacement_is_taken_for_one():
    V = fem.functionspace(square(2), ("P", 1, (2,)))

    def elastic(u, v):
        return ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))

    def convected(u, v):
        return elastic(u, v) + ufl.dot(ufl.grad(u) * u, v)

    cases = [("f", elastic), ("f", convected), ("Velocity", elastic), ("displacement", convected)]
    found = [displacement_in(state_of(fem.Function(V, name=n), (), each)) for n, each in cases]
    assert found == [0, None, None, 0]
    assert displacement_in(state_of(taylor_hood())) is None
    assert displacement_in(state_of(taylor_hood("displacement and pressure"))) == 0


def test_the_quality_of_boxes():
    square_corners = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    cells = np.array([3 * square_corners, square_corners * [1, 2], square_corners * [1, 1e-9]])
    assert tensor_cell_quality(cells) == pytest.approx([1, 0.8, 0], abs=1e-8)
    cube = np.indices((2, 2, 2)).reshape(3, -1).T[None] * 2.0
    assert tensor_cell_quality(cube) == pytest.approx([1])
