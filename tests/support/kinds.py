"""A small problem for every kind of control, state, objective and constraint."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, on_boundary, sheet, square, tagged
from ufl import div, dot, dx, grad, inner

import pdeopt as po


def diffusion(domain, degree=1):
    """A nonlinear state, so that no remainder vanishes."""
    V = fem.functionspace(domain, ("P", degree))
    u, v = fem.Function(V), ufl.TestFunction(V)
    return V, u, v, (dot(grad(u), grad(v)) + ufl.exp(u) * v) * dx(degree=3)


def pose(u, control, residual, **others):
    V = u.function_space
    defaults = {
        "objective": (u - 1) ** 4 * dx(degree=3),
        "bcs": [fem.dirichletbc(0.3, on_boundary(V), V)],
    }
    return po.Problem(state=u, control=control, residual=residual, **(defaults | others))


def left(x):
    return np.isclose(x[0], 0)


def coefficient_in_1d():
    V, u, v, F = diffusion(mesh.create_unit_interval(COMM, 10), degree=2)
    k = function(fem.functionspace(V.mesh, ("DG", 0)), 1.0)
    return pose(
        u, k, F + k**2 * dot(grad(u), grad(v)) * dx, constraints=[po.Pointwise(k * u**2, V) <= 1]
    )


def source_in_3d():
    V, u, v, F = diffusion(mesh.create_unit_cube(COMM, 3, 3, 3))
    q = function(V, 5.0)
    return pose(u, q, F - q**2 * v * dx, constraints=[po.Integral(u**3 * dx) == 0])


def constants_and_a_function():
    V, u, v, F = diffusion(square(4))
    wind, rate = fem.Constant(V.mesh, (1.0, -2.0)), fem.Constant(V.mesh, 3.0)
    q = function(fem.functionspace(V.mesh, ("DG", 0)), 2.0)
    F += (dot(wind, grad(u)) - rate * q) * v * dx
    return pose(u, [wind, q, rate], F, constraints=[po.Integral(u * dx) * rate**2 <= 1])


def neumann_control_and_facet_integrals():
    V, u, v, F = diffusion(square(4))
    ds, g = tagged(V.mesh, "ds", left), function(V, 1.0)
    limit = po.Integral(g * u**2 * ufl.ds(V.mesh)) >= 0
    return pose(u, g, F - g**2 * v * ds(1), bcs=[], objective=u**4 * ds(1), constraints=[limit])


def constant_on_interior_facets():
    domain = square(4)
    V = fem.functionspace(domain, ("DG", 0))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 2.0)
    F = (
        ufl.avg(k**2) * ufl.jump(u) * ufl.jump(v) * ufl.dS
        + (u - ufl.SpatialCoordinate(domain)[0]) * v * dx
    )
    limit = po.Integral(k * ufl.jump(u) ** 2 * ufl.dS) <= 1
    return pose(u, k, F, bcs=[], constraints=[limit])


def overlapping_dirichlet_controls():
    """At the corners the Constant overrides the Function, and fixed data overrides both."""
    V, u, _, F = diffusion(square(4))
    g, level = function(V, lambda x: x[1]), fem.Constant(V.mesh, 0.5)
    bcs = [
        fem.dirichletbc(g, on_boundary(V)),
        fem.dirichletbc(level, on_boundary(V, left), V),
        fem.dirichletbc(-0.2, on_boundary(V, lambda x: np.isclose(x[1], 0)), V),
    ]
    return pose(u, [g, level], F, bcs=bcs, constraints=[po.Pointwise(u**3, V) <= 1])


def region_on_one_rank():
    V, u, v, F = diffusion(square(6))
    corner, q = tagged(V.mesh, "dx", lambda x: (x[0] < 0.34) & (x[1] < 0.34)), function(V, 4.0)
    limit = po.Pointwise(u**3, V, region=corner(1)) <= 1
    return pose(u, q, F - q**2 * v * corner(1), constraints=[limit])


def control_on_a_submesh():
    V, u, v, F = diffusion(square(6))
    cells = np.arange(6 if COMM.rank == 0 else 0, dtype=np.int32)
    corner = ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1))
    part, to_parent, *_ = mesh.create_submesh(V.mesh, 2, cells)
    q = function(fem.functionspace(part, ("DG", 0)), 4.0)
    objective = (u - 1) ** 4 * dx + q**4 * corner(1)
    return pose(u, q, F - q**2 * v * corner(1), objective=objective, entity_maps=[to_parent])


def mixed_control():
    V, u, v, F = diffusion(square(4))
    parts = [
        basix.ufl.element("DG", "triangle", 0),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    ]
    m = function(fem.functionspace(V.mesh, basix.ufl.mixed_element(parts)), 1.5)
    q, wind = ufl.split(m)
    return pose(u, m, F + (dot(wind, grad(u)) - q) * v * dx)


def navier_stokes_inflow():
    domain = square(3)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)])
    )
    w, (v, q), U = fem.Function(W), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    u, p = ufl.split(w)
    inflow = function(U, lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]]))
    walls = on_boundary((W.sub(0), U), lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    return po.Problem(
        state=w,
        control=inflow,
        residual=(0.1 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u))
        * dx,
        objective=p**2 * dx,
        bcs=[
            fem.dirichletbc(inflow, on_boundary((W.sub(0), U), left), W.sub(0)),
            fem.dirichletbc(fem.Function(U), walls, W.sub(0)),
        ],
        constraints=[po.Pointwise(u, fem.functionspace(domain, ("P", 1, (2,)))) <= 2],
    )


def functions_of_integrals():
    V, u, v, F = diffusion(square(4))
    q = function(V, 4.0)
    volume, energy = po.Integral(q * dx), po.Integral(u**2 * dx)
    return pose(
        u,
        q,
        F - q * v * dx,
        objective=2 - energy + (volume - 1) ** 2 / energy,
        constraints=[
            po.log(po.Integral(ufl.exp(9 * u) * dx)) / 9 <= 1,
            po.exp(energy) >= volume.sqrt(),
        ],
    )


def limit_at_quadrature_points():
    V, u, v, F = diffusion(square(4))
    q, points = function(V, 4.0), basix.ufl.quadrature_element("triangle", degree=2)
    limit = po.Pointwise(dot(grad(u), grad(u)), fem.functionspace(V.mesh, points)) <= q
    return pose(u, q, F - q * v * dx, constraints=[limit])


def sheet_in_si_units():
    return sheet(8, length=0.3, modulus=7e10, stress=3e8, thick=1e-3)
