"""Shape problems whose optima are known."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.io.mesh.whole import whole


def displacement(part):
    space = fem.functionspace(part.mesh, ("Lagrange", 1, (part.mesh.geometry.dim,)))
    return fem.Function(space, name="shape")


def between(inner, outer, layers, *, closed, comm=MPI.COMM_WORLD):
    """Triangles between two curves of as many points. They grow with the radius."""
    ratios = (np.linalg.norm(outer, axis=1) / np.linalg.norm(inner, axis=1))[:, None]
    shares = (ratios ** np.linspace(0, 1, layers + 1)[:, None, None] - 1) / (ratios - 1)
    x, count = (inner + shares * (outer - inner)).reshape(-1, 2), len(inner)
    i, j = np.indices((layers, count - (not closed))).reshape(2, -1)
    a, b = i * count + j, i * count + (j + 1) % count
    cells = np.vstack([np.column_stack(c) for c in ((a, b, b + count), (a, b + count, a + count))])
    own = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells[own], element, x[own])


def on_circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)


def on_square(angles):
    points = on_circle(angles)
    return points / abs(points).max(axis=1, keepdims=True)


def plate(edges=24, side=60.0, unit=1.0):
    """A quarter of a wide plate, with a round hole of radius `unit`."""
    angles = np.linspace(0, np.pi / 2, edges + 1)
    layers = round(np.log(side) / np.log(1 + 2.5 / edges))
    domain = between(
        unit * on_circle(angles), unit * side * on_square(angles), layers, closed=False
    )

    def at(axis, place):
        return lambda x: np.isclose(x[axis] / unit, place)

    sides = {"left": at(0, 0), "bottom": at(1, 0), "right": at(0, side), "top": at(1, side)}
    return po.make_part(
        domain, facets=sides | {"hole": lambda x: np.hypot(x[0], x[1]) < 1.001 * unit}
    )


def loaded_plate(part, *, minimax, unit=1.0, load=1.0):
    """Under tensions of 2 along x and 1 along y, the best hole of one area is the 2:1 ellipse.

    Its hoop stress is 3 all round. See Cherepanov, "Inverse problems of the plane theory of
    elasticity". That holds for the least peak of the stress, and for the least compliance.
    """
    V, d = fem.functionspace(part.mesh, ("Lagrange", 2, (2,))), displacement(part)
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    strain, tension = ufl.sym(ufl.grad(u)), fem.Constant(part.mesh, float(load))
    stress = 0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2)

    def work(v):
        return tension * (2 * v[0] * part.ds("right") + v[1] * part.ds("top"))

    x, n = ufl.SpatialCoordinate(part.mesh), ufl.FacetNormal(part.mesh)
    area = po.Integral(-ufl.dot(x, n) / 2 * part.ds("hole"), name="area")
    constraints, controls, objective = [area == np.pi / 4 * unit**2], [d], work(u)
    if minimax:
        objective = peak = fem.Constant(part.mesh, 0.0)
        mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
        corners = fem.functionspace(part.mesh, ("DG", 1))
        constraints.append(po.Pointwise(mises, corners, name="stress") <= peak)
        controls.append(peak)
    return po.Problem(
        state=u,
        control=controls,
        shape=d,
        residual=ufl.inner(stress, ufl.grad(v)) * part.dx() - work(v),
        bcs=[
            fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, part.facets(s)), V.sub(i))
            for i, s in enumerate(("left", "bottom"))
        ],
        objective=objective,
        constraints=constraints,
    )


def channel(edges=48, side=6.0):
    """A square of side 1 in the middle of a square box."""
    points = on_square(np.linspace(0, 2 * np.pi, edges, endpoint=False))
    layers = round(np.log(2 * side) / np.log(1 + 8 / edges))
    return po.make_part(
        between(points / 2, side * points, layers, closed=True),
        facets={
            "obstacle": lambda x: abs(x[:2]).max(axis=0) < 0.501,
            "stream": lambda x: np.isclose(x[0], -side) | np.isclose(abs(x[1]), side),
            "outlet": lambda x: np.isclose(x[0], side),
        },
    )


def stokes_flow(part):
    """The least dissipation about an obstacle of unit area, whose centre stays in place."""
    elements = [
        basix.ufl.element("Lagrange", "triangle", *a, **k)
        for a, k in (((2,), {"shape": (2,)}), ((1,), {}))
    ]
    W, d = fem.functionspace(part.mesh, basix.ufl.mixed_element(elements)), displacement(part)
    flow, (V, _) = fem.Function(W, name="flow"), W.sub(0).collapse()
    (u, p), (v, q), dx = ufl.split(flow), ufl.TestFunctions(W), part.dx()(degree=2)
    stream, rest = fem.Function(V), fem.Function(V)
    stream.x.array[::2] = 1.0
    x, n, ds = ufl.SpatialCoordinate(part.mesh), ufl.FacetNormal(part.mesh), part.ds("obstacle")
    return po.Problem(
        state=flow,
        control=d,
        shape=d,
        residual=(ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx,
        bcs=[
            fem.dirichletbc(
                value, fem.locate_dofs_topological((W.sub(0), V), 1, part.facets(name)), W.sub(0)
            )
            for name, value in (("stream", stream), ("obstacle", rest))
        ],
        objective=ufl.inner(ufl.grad(u), ufl.grad(u)) * dx,
        constraints=[
            po.Integral(-x[0] * n[0] * ds, name="area") == 1,
            *(po.Integral(x[i] ** 2 * n[i] * ds) == 0 for i in range(2)),
        ],
    )


def nodes_of(part, name):
    """The coordinates of a group's nodes, on every rank."""
    body = gathered(part)
    return body.x[np.unique(body.members[part.groups[name]])]


def square(n=8, side=1.0):
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (side, side)], (n, n), diagonal=mesh.DiagonalType.crossed
    )
    sides = {"left": (0, 0), "bottom": (1, 0), "right": (0, side), "top": (1, side)}
    return po.make_part(
        domain,
        facets={
            name: lambda x, axis=axis, place=place: np.isclose(x[axis] / side, place / side)
            for name, (axis, place) in sides.items()
        },
    )


def torsion(part, area=1.0, held=("left", "bottom", "right", "top"), limits=None):
    """The stiffest bar of some area is round, and its objective is −area² / 8π."""
    V, d = fem.functionspace(part.mesh, ("Lagrange", 2)), displacement(part)
    u, v = fem.Function(V, name="stress function"), ufl.TestFunction(V)
    dim, dx = part.mesh.topology.dim, part.dx()(degree=2)
    edge = np.concatenate([part.facets(name) for name in held])
    size = po.Integral(1 * dx, name="area")
    return po.Problem(
        state=u,
        control=d,
        shape=d,
        residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, edge), V)],
        objective=-u * dx,
        constraints=[size == area] if limits is None else limits(size),
    )


def quarter_bar(n=6, side=1.0, **options):
    """A quarter of a square bar, which is to become one of a round bar with four times its area."""
    return po.FreeShape(
        lambda part: torsion(part, side**2, held=("right", "top")),
        square(n, side),
        **{"sliding": ["left", "bottom"], "check": False} | options,
    )


def gathered(part):
    return part.mesh.comm.bcast(whole(part))
