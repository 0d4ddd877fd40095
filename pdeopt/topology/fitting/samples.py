"""A density's values at the points from which its level set is found."""

from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree
from ufl.algorithms import extract_arguments, extract_coefficients

from pdeopt.backend.fenicsx.meshes import cell_coordinates, owned_cells
from pdeopt.backend.fenicsx.symbolic import domains
from pdeopt.core.errors import ProblemError
from pdeopt.fem.functionals import Expression
from pdeopt.io.mesh.data import Indices
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array

STATIONS = np.linspace(0, 1, 17)  # Along an edge. However sharp a step is, they find it to 3%.


class Samples(NamedTuple):
    """The density's excess over one half, by cell of the WholeMesh, scaled to at most 1.

    Attributes:
        centres: At each cell's centre.
        corners: At its vertices.
        crossed: The cells whose vertices are not all solid or all void.
        profiles: In each of those, at the STATIONS from each vertex to each later one.
    """

    centres: Array
    corners: Array
    crossed: Indices
    profiles: Array


def sampled(solid: Expression, mesh: Mesh, first: WholeMesh | None) -> Samples | None:
    """The samples on rank 0, which gives the whole mesh, and None on the others. Collective."""
    _check(solid, mesh)
    comm, cells, corners = mesh.comm, owned_cells(mesh), basix.geometry(mesh.basix_cell())
    for function in extract_coefficients(solid):
        function.x.scatter_forward()
    pairs = np.array(list(combinations(corners, 2)))
    lines = pairs[:, :1] + STATIONS[:, None] * (pairs[:, 1:] - pairs[:, :1])
    points = np.vstack([corners.mean(axis=0), corners, *lines])
    excess, few = fem.Expression(solid - 0.5, points, comm), 1 + len(corners)

    coarse, fine = [np.empty((0, few))], [np.empty((0, len(points) - few))]
    is_finite, is_crossed = True, np.zeros(len(cells), dtype=bool)
    for start in range(0, len(cells), 4096):  # All values at once would fill the memory.
        batch = cells[start : start + 4096]
        values = excess.eval(mesh, batch).reshape(len(batch), -1)
        is_finite &= bool(np.isfinite(values).all())
        is_crossed[batch] = (values[:, 1:few].min(axis=1) <= 0) & (values[:, 1:few].max(axis=1) > 0)
        coarse.append(values[:, :few].copy())
        fine.append(values[is_crossed[batch], few:])
    if not comm.allreduce(is_finite, MPI.LAND):
        raise ProblemError("`solid` has values that are NaN or infinite.")

    # Rounding, which varies with the partition, must not change the mesh.
    step = (comm.allreduce(abs(np.vstack(coarse)).max(initial=0), MPI.MAX) or 1) / 2**22
    at_nodes, along = (
        collected(comm, np.rint(np.vstack(v) / step) / 2**22) for v in (coarse, fine)
    )
    centres = collected(comm, cell_coordinates(mesh, cells).mean(axis=1))
    is_crossed = collected(comm, is_crossed)
    if first is None:
        return None
    order = KDTree(centres).query(first.x[first.cells].mean(axis=1))[1]
    crossed = np.argsort(order)[is_crossed]
    profiles = along.reshape(len(crossed), len(pairs), len(STATIONS))
    return Samples(at_nodes[order, 0], at_nodes[order, 1:], crossed, profiles)


def _check(solid: Expression, mesh: Mesh) -> None:
    is_expression = isinstance(solid, ufl.core.expr.Expr)
    if not is_expression or isinstance(solid, ufl.classes.Condition) or solid.ufl_shape:
        raise ProblemError("`solid` must be a scalar Function, or a scalar UFL expression.")
    if extract_arguments(solid):
        raise ProblemError("`solid` must not hold a test or trial function.")
    if [domain.ufl_cargo() for domain in domains(solid)] != [mesh.ufl_domain().ufl_cargo()]:
        raise ProblemError("`solid` must be defined on the mesh of `part`, and on no other.")
    if any(each.ufl_element().is_quadrature for each in extract_coefficients(solid)):
        raise ProblemError("`solid` has values only at quadrature points. Project it to DG0.")
