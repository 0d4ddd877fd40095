"""The least that makes FFCx compile. Each function gives 3."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def form(comm=MPI.COMM_SELF):
    area = fem.form(3 * ufl.dx(mesh.create_unit_interval(comm, 4)))
    return comm.allreduce(fem.assemble_scalar(area))


def expression():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    compiled = fem.Expression(6 * ufl.SpatialCoordinate(domain)[0], np.array([[0.5]]))
    return compiled.eval(domain, np.zeros(1, np.int32)).item()
