"""Newton's method for the state, where its start or its units are awkward."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    COMM,
    function,
    on_boundary,
)

import pdeopt as po

pytestmark = pytest.mark.parallel


def test_a_large_boundary_displacement_is_not_imposed_as_a_kink():
    domain = mesh.create_unit_square(COMM, 10, 10)
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, mu = fem.Function(V), fem.Constant(domain, 1.0)
    F = ufl.Identity(2) + ufl.grad(u)
    energy = (mu * (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F))) + ufl.ln(ufl.det(F)) ** 2) * ufl.dx(
        degree=1
    )
    squeeze = fem.dirichletbc(
        function(V, lambda x: np.array([-0.3 * x[0], 0 * x[0]])), on_boundary(V)
    )
    problem = po.Problem(
        state=u,
        control=mu,
        residual=ufl.derivative(energy, u),
        objective=u[0] * ufl.dx,
        bcs=[squeeze],
    )
    rf = po.ReducedFunctional(problem)
    assert rf(rf.start) == pytest.approx(-0.15)


@pytest.mark.parametrize("pressure", [1.0, 1e9, 1e15])
def test_a_field_of_small_numbers_converges_beside_one_of_large_numbers(pressure):
    domain = mesh.create_unit_interval(COMM, 8)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )
    w, source = fem.Function(W), fem.Constant(domain, 10.0)
    (p, c), (q, d) = ufl.split(w), ufl.TestFunctions(W)
    load = fem.Constant(domain, pressure) * ufl.SpatialCoordinate(domain)[0]
    residual = (p.dx(0) * q.dx(0) + (p - load) * q + (c + c**3 - source) * d) * ufl.dx
    rf = po.ReducedFunctional(
        po.Problem(state=w, control=source, residual=residual, objective=c * ufl.dx)
    )
    for root in (2.0, 2.001, 0.0):
        assert rf(np.full_like(rf.start, root + root**3)) == pytest.approx(root, abs=1e-11)


def test_newton_stops_at_the_noise_of_a_tiny_strain():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("P", 1))
    u, v, pull = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1e-9)
    stretch = 1 + u.dx(0)
    residual = (stretch - 1 / stretch) * v.dx(0) * ufl.dx - pull * v * ufl.dx
    held = fem.dirichletbc(0.0, on_boundary(V, lambda x: x[0] < 0.5), V)
    rf = po.ReducedFunctional(
        po.Problem(state=u, control=pull, residual=residual, objective=u * ufl.ds, bcs=[held])
    )
    for factor in (1, 1 + 1e-12, 2):
        assert rf(factor * rf.start) == pytest.approx(factor * 0.25e-9, rel=1e-5, abs=0)
