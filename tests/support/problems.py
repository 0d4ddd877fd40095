"""Small problems that several test files share. Those with the same forms compile only once."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.core.statement import compiled

COMM = MPI.COMM_WORLD


def square(n=8):
    return mesh.create_unit_square(COMM, n, n)


def on_boundary(space, where=lambda x: np.full(x.shape[1], True)):
    """The degrees of freedom on a part of the boundary."""
    domain = (space[0] if isinstance(space, tuple) else space).mesh
    dim = domain.topology.dim - 1
    return fem.locate_dofs_topological(
        space, dim, mesh.locate_entities_boundary(domain, dim, where)
    )


def tagged(domain, kind, where):
    """The measure dx or ds, with the tag 1 where a condition holds."""
    dim = domain.topology.dim - (kind == "ds")
    tags = mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, where), 1)
    return ufl.Measure(kind, domain, subdomain_data=tags)


def function(space, values):
    result = fem.Function(space)
    if callable(values):
        result.interpolate(values)
    else:
        result.x.array[:] = values
    return result


def integrate(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def owned(f):
    dofmap = f.function_space.dofmap
    return f.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def largest(values):
    return COMM.allreduce(np.max(values, initial=-np.inf), MPI.MAX)


def semilinear_parts(n=12, *, alpha=1e-4, unit=1.0, domain=None):
    """The arguments of a Problem: steer -Δu + u³ = q towards a wave. q is given in any unit."""
    domain = domain or square(n)
    V = fem.functionspace(domain, ("P", 1))
    u, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)
    source = fem.Constant(domain, unit) * q
    target = 2 * ufl.sin(np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])
    return {
        "state": u,
        "control": q,
        "residual": (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - source) * v) * ufl.dx,
        "objective": ((u - target) ** 2 + fem.Constant(domain, alpha) * source**2)
        * ufl.dx(degree=4),
        "bcs": [fem.dirichletbc(0.0, on_boundary(V), V)],
    }


def semilinear(constraint=None, *, bounds=None, **parameters):
    parts = semilinear_parts(**parameters)
    u = parts["state"]
    constraints = {
        None: list,
        "state": lambda: [po.Pointwise(u, u.function_space) <= 0.5],
        "equality": lambda: [po.Integral(u**2 * ufl.dx) == 0.2],
    }[constraint]()
    return po.Problem(**parts, bounds=bounds, constraints=constraints)


def inversion(n=12, *, offset=0.0, is_nonlinear=False):
    """Find log k in -∇·(k ∇u) + w·∇u = 10 from u, which is not a self-adjoint problem."""
    domain = square(n)
    V = fem.functionspace(domain, ("P", 1))
    u, q, data, v = function(V, offset), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k = ufl.exp(q) * (1 + 20 * u**2 if is_nonlinear else 1)
    flow = (5 * u.dx(0) + 2 * u.dx(1) - 10) * v
    problem = po.Problem(
        state=u,
        control=q,
        residual=(k * ufl.dot(ufl.grad(u), ufl.grad(v)) + flow) * ufl.dx(degree=2),
        bcs=[fem.dirichletbc(offset, on_boundary(V), V)],
        objective=((u - data) ** 2 + 1e-5 * (q**2 + ufl.grad(q) ** 2)) * ufl.dx,
        bounds=(-2, 0.6),
    )
    truth = function(V, lambda x: np.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)))
    po.ReducedFunctional(problem)(owned(truth).clip(None, 0.6))
    data.x.array[:], q.x.array[:] = u.x.array, 0.0
    return problem


def sheet(
    nx=16,
    *,
    length=1.0,
    modulus=1.0,
    stress=1.0,
    thick=1.0,
    start=20.0,
    upper=200.0,
    graded=False,
    clamped=True,
):
    """The stress sheet in any units. Its mass is that in unit data times length² thick."""
    domain = mesh.create_rectangle(
        COMM, [(0, 0), (2, 1)], (nx, nx // 2), mesh.CellType.quadrilateral
    )
    ds = tagged(domain, "ds", lambda x: np.isclose(x[0], 2))
    V, cells = fem.functionspace(domain, ("P", 1, (2,))), fem.functionspace(domain, ("DG", 0))
    clamp = fem.dirichletbc(np.zeros(2), on_boundary(V, lambda x: np.isclose(x[0], 0)), V)
    if graded:
        domain.geometry.x[:, 0] = 2 * (domain.geometry.x[:, 0] / 2) ** 2
    domain.geometry.x[:] *= length
    u, v, t = fem.Function(V), ufl.TestFunction(V), function(cells, start * thick)
    strain = ufl.sym(ufl.grad(u))
    sigma = fem.Constant(domain, modulus / 0.91) * (
        0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2)
    )
    load = fem.Constant(domain, stress * thick)
    return po.Problem(
        state=u,
        control=t,
        residual=t * ufl.inner(sigma, ufl.grad(v)) * ufl.dx + load * v[1] * ds(1),
        bcs=[clamp] if clamped else [],
        objective=t * ufl.dx,
        bounds=(0.1 * thick, upper * thick),
        constraints=[
            po.Pointwise(1.5 * ufl.inner(sigma, sigma) - 0.5 * ufl.tr(sigma) ** 2, cells)
            <= stress**2
        ],
    )


def algebraic(start, objective, constraints=lambda p: [], bounds=None):
    """A problem in a few Constants p, posed through the state equation u = p."""
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("DG", 0, (len(start),)))
    u, p = fem.Function(V), fem.Constant(domain, np.array(start, dtype=float))
    return po.Problem(
        state=u,
        control=p,
        residual=ufl.inner(u - p, ufl.TestFunction(V)) * ufl.dx,
        objective=objective(u) * ufl.dx,
        constraints=constraints(u),
        bounds=bounds,
    )


def forms_of(problem):
    """Its FormSystem."""
    return compiled(problem).system


def solve(problem, *arguments, **options):
    result = po.minimize(problem, *arguments, verbose=False, **options)
    assert result.converged, result.message
    return result


def on_root(action):
    COMM.Barrier()
    if COMM.rank == 0:
        action()
    COMM.Barrier()


def heated(n=8, *, limit=None, upper=6.0, alpha=1e-4, reaction=1.0, size=1.0):
    square = mesh.create_rectangle(COMM, [(0, 0), (size, 1)], (n, n))
    V, Q = (fem.functionspace(square, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Function(Q, name="heating")
    alpha, reaction = (fem.Constant(square, value) for value in (alpha, reaction))
    x = ufl.SpatialCoordinate(square)
    return po.Problem(
        state=u,
        control=q,
        residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) + (reaction * u**3 - q) * v) * ufl.dx
        + u * v * ufl.ds,
        objective=((u - x[0] * (1 + x[1])) ** 2 + alpha * q**2) * ufl.dx,
        bounds=(-5, upper),
        constraints=[] if limit is None else [po.Pointwise(u, V, name="heat") <= limit],
    )


def reaction(a, b, q, v, w):
    """Two species that feed each other. Gives both residuals, the objective and a constraint."""
    first = (ufl.dot(ufl.grad(a), ufl.grad(v)) + (a**3 - 6 * b - q) * v) * ufl.dx
    second = ((1 + a**2) * ufl.dot(ufl.grad(b), ufl.grad(w)) - (20 * a + q / 10) * w) * ufl.dx
    return first, second, ((b - 1) ** 2 + 1e-3 * q**2) * ufl.dx, po.Integral(a * ufl.dx) <= 0.35


def species(limited=True, petsc=None, bounds=(None, None), **options):
    V = fem.functionspace(square(6), ("P", 1))
    a, b, q = (fem.Function(V, name=name) for name in "abq")
    first, second, objective, limit = reaction(a, b, q, *[ufl.TestFunction(V)] * 2)
    walls = [fem.dirichletbc(0.1, on_boundary(V), V)]
    disciplines = {
        "a": po.Problem(
            state=a,
            control=[q, b],
            residual=first,
            bcs=walls,
            objective=None,
            bounds=[bounds, (None, None)],
            constraints=[limit] * limited,
            petsc_options=petsc,
        ),
        "b": po.Problem(state=b, control=[a, q], residual=second, bcs=walls, objective=objective),
    }
    return po.Coupled(disciplines, **options)


def two_roots(guess, n=4, limited=False):
    """A problem with stages and the state equation u² = p + shift, and that shift."""
    line = mesh.create_unit_interval(COMM, n)
    V = fem.functionspace(line, ("DG", 0))
    u, p, shift = function(V, guess), fem.Constant(line, 1.0), fem.Constant(line, 0.0)
    problem = po.Problem(
        state=u,
        control=p,
        residual=(u**2 - p - shift) * ufl.TestFunction(V) * ufl.dx,
        objective=(po.topology.heaviside(u**2 / 8) - 0.5) ** 2 * ufl.dx,
        constraints=[po.Integral(u * ufl.dx) ** 2 <= 9] * limited,
    )
    return problem, shift
