"""The name of an Integral, through arithmetic and into what a run says."""

import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, semilinear_parts

import pdeopt as po
from pdeopt.core.statement import compiled


def test_a_name_survives_scaling_and_other_combinations_go_by_their_formula():
    square = mesh.create_unit_square(COMM, 2, 2)
    x, two = ufl.SpatialCoordinate(square), fem.Constant(square, 2.0)
    mass, area = po.Integral(x[0] * ufl.dx, name="mass"), po.Integral(x[1] * ufl.dx, name="area")
    plain = po.Integral(x[1] * ufl.dx)

    scaled = [2 * mass, mass * two, mass / 3, mass / two, -mass, mass + 1, 1 + mass, mass - two]
    assert {each.name for each in scaled} == {"mass"}
    limited = [mass <= 1, 1 <= mass, mass / 3 == 1, po.Integral(area / mass, name="mass") >= 1]  # noqa: SIM300
    assert {constraint.quantity.name for constraint in limited} == {"mass"}
    assert (mass <= two).quantity.name == (mass <= area).quantity.name == "mass minus its limit"
    formulas = {
        "mass + area": mass + 2 * area,
        "1 - mass": 1 - mass,
        "1 / mass": 1 / mass,
        "mass ** 2": mass**2,
        "log(mass)": po.log(mass),
        "(mass - area) / area": (mass - area) / area,
    }
    assert [each.name for each in formulas.values()] == list(formulas)
    assert {each.name for each in (plain, 2 * plain, mass + plain, mass / plain, 1 / plain)} == {
        None
    }
    assert (mass.name, area.name) == ("mass", "area")
    with pytest.raises(po.ProblemError, match="must be a text"):
        po.Integral(x[0] * ufl.dx, name=3)


def test_the_table_of_constraints_and_the_errors_use_the_name():
    parts = semilinear_parts()
    square, q = parts["state"].function_space.mesh, parts["control"]
    problem = po.Problem(**parts, constraints=[po.Integral(q * ufl.dx, name="supply") <= 1])
    assert compiled(problem).constraint_names() == ["supply"]

    nowhere = ufl.dx(7, subdomain_data=mesh.meshtags(square, 2, [0], [1]))
    with pytest.raises(po.ProblemError, match="'supply'"):
        po.Problem(**parts, constraints=[po.Integral(q * nowhere, name="supply") <= 1])
