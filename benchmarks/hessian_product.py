"""A reduced Hessian product against the two triangular solves that it cannot avoid."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import pdeopt as po
from benchmarks.common import medians, table, verdict


def main() -> None:
    """Time both on a coefficient inversion, in which no block of the Hessian vanishes."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 256, 256)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, m, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    boundary = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)
    residual = (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx(degree=2)
    objective = ((u - 0.1) ** 2 + 1e-6 * ufl.dot(ufl.grad(m), ufl.grad(m))) * ufl.dx
    rf = po.ReducedFunctional(
        po.Problem(state=u, control=m, residual=residual, objective=objective, bcs=[bc])
    )
    direction = np.random.default_rng(0).normal(size=len(rf.start))
    rf.hessian(rf.start, direction)

    # The peer is plain PETSc, with the same matrix and the same kind of factorization.
    jacobian = assemble_matrix(fem.form(ufl.derivative(residual, u)), bcs=[bc])
    jacobian.assemble()
    ksp = PETSc.KSP().create(square.comm)
    ksp.setOperators(jacobian)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    solution, rhs = jacobian.createVecs()
    rhs.array[:] = direction
    ksp.solve(rhs, solution)

    seconds = medians(
        {
            "product": lambda: rf.hessian(rf.start, direction),
            "solves": lambda: (ksp.solve(rhs, solution), ksp.solve(rhs, solution)),
        },
        rounds=51,
    )
    ratio = seconds["product"] / seconds["solves"]
    row = f"{rhs.size:,}", *(f"{1e3 * value:.1f} ms" for value in seconds.values()), f"{ratio:.2f}"
    table(["Unknowns", "Hessian product", "Two solves", "Ratio"], [row])
    verdict("within 1.3 times the two solves", ratio <= 1.3)
