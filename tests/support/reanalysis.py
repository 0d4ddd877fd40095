"""A second analysis of the L-bracket, with quadratic elements and nothing from pdeopt.

It takes only a thickness. The supports and the load are found by their coordinates, the material
law is in Lamé's form, and von Mises's stress comes from the principal stresses.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

YOUNG, POISSON, DENSITY, FORCE = 70e9, 0.33, 2700.0, 5e3
SIDE, TIP = 0.2, (0.03, 0.05)
SINGULAR = np.array([(0.0, SIDE), (0.08, SIDE), (SIDE, TIP[0]), (SIDE, TIP[1])])

CENTRE = [(0.5, 0.5)]
CORNERS = [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)]


def mass(thickness):
    """In kg."""
    share = fem.assemble_scalar(fem.form(thickness * ufl.dx))
    return DENSITY * thickness.function_space.mesh.comm.allreduce(share)


def is_regular(points):
    """Whether each is over 3 mm from the ends of the clamp and of the load.

    The exact stress is singular at those four points, so no mesh gives a value for it.
    """
    return np.linalg.norm(points[..., None, :] - SINGULAR, axis=-1).min(axis=-1) > 3e-3


def largest_stress(thickness, *, at_corners=False):
    """The greatest von Mises stress at the cells' centres, or at their regular corners."""
    points, stress = quadratic_stress(thickness, CORNERS if at_corners else CENTRE)
    peak = stress[is_regular(points)].max() if at_corners else stress.max()
    return thickness.function_space.mesh.comm.allreduce(peak, MPI.MAX)


def quadratic_stress(thickness, places):
    """The coordinates and the von Mises stress, for each cell and each place in the unit square."""
    plate = thickness.function_space.mesh
    stress = _plane_stress(_displacement(thickness))
    cells = np.arange(plate.topology.index_map(2).size_local, dtype=np.int32)
    points, tensors = (
        fem.Expression(each, np.array(places)).eval(plate, cells)
        for each in (ufl.SpatialCoordinate(plate), stress)
    )
    least, greatest = np.moveaxis(np.linalg.eigvalsh(tensors), -1, 0)
    return points, np.sqrt(least**2 - least * greatest + greatest**2)


def _plane_stress(u):
    shear = YOUNG / (2 * (1 + POISSON))
    lame = 2 * shear * POISSON / (1 - POISSON)
    return shear * (ufl.grad(u) + ufl.grad(u).T) + lame * ufl.div(u) * ufl.Identity(2)


def _displacement(thickness):
    plate = thickness.function_space.mesh
    V = fem.functionspace(plate, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    top = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[1], SIDE))
    tip = mesh.locate_entities_boundary(
        plate, 1, lambda x: np.isclose(x[0], SIDE) & np.isclose(x[1], x[1].clip(*TIP))
    )
    ds = ufl.Measure("ds", plate, subdomain_data=mesh.meshtags(plate, 1, tip, 1))
    return LinearProblem(
        thickness * ufl.inner(_plane_stress(u), ufl.grad(v)) * ufl.dx(degree=5),
        -FORCE / np.ptp(TIP) * v[1] * ds(1),
        bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, top), V)],
        petsc_options_prefix="reanalysis_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    ).solve()
