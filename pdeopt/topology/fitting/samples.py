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

from pdeopt.backend.fenicsx.meshes import (
    cell_coordinates,
    coordinate_element,
    is_domain_of,
    owned_cells,
)
from pdeopt.backend.fenicsx.symbolic import domains
from pdeopt.core.errors import ProblemError
from pdeopt.fem.functionals import Expression
from pdeopt.io.mesh.data import Indices
from pdeopt.io.mesh.remeshing.refine import children, refined
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array, Mask

STATIONS = np.linspace(0, 1, 17)  # Along an edge. However sharp a step is, they find it to 3%.


class Samples(NamedTuple):
    """The density's excess over one half, by cell, scaled to at most 1.

    Attributes:
        mesh: The cells. Curved ones are split once, so that their vertices show the curve.
        centres: At each cell's centre.
        corners: At its vertices.
        crossed: The cells whose vertices are not all solid or all void.
        profiles: In each of those, at the STATIONS from each vertex to each later one.
    """

    mesh: WholeMesh
    centres: Array
    corners: Array
    crossed: Indices
    profiles: Array


def sampled(solid: Expression, mesh: Mesh, first: WholeMesh | None) -> Samples | None:
    """The samples on rank 0, which gives the whole mesh, and None on the others. Collective."""
    _check(solid, mesh)
    comm, cells, shape = mesh.comm, owned_cells(mesh), mesh.basix_cell()
    for function in extract_coefficients(solid):
        function.x.scatter_forward()
    is_curved = coordinate_element(mesh).degree > 1
    pieces = children(shape)[0] if is_curved else [basix.geometry(shape)]
    points = [_points(np.asarray(corners)) for corners in pieces]
    excess, few = fem.Expression(solid - 0.5, np.vstack(points), comm), 1 + len(pieces[0])

    coarse, fine, is_finite = [np.empty((0, few))], [np.empty((0, len(points[0]) - few))], True
    for start in range(0, len(cells), 1024):  # All values at once would fill the memory.
        values = excess.eval(mesh, cells[start : start + 1024]).reshape(-1, len(points[0]))
        is_finite &= bool(np.isfinite(values).all())
        coarse.append(values[:, :few].copy())
        fine.append(values[_is_crossed(coarse[-1]), few:])
    if not comm.allreduce(is_finite, MPI.LAND):
        raise ProblemError("`solid` has values that are NaN or infinite.")
    at_nodes, along = (collected(comm, np.vstack(rows)) for rows in (coarse, fine))
    centres = collected(comm, cell_coordinates(mesh, cells).mean(axis=1))
    if first is None:
        return None

    parents = KDTree(centres).query(first.x[first.cells].mean(axis=1))[1]
    order = (len(pieces) * parents[:, None] + np.arange(len(pieces))).ravel()
    crossed = np.argsort(order)[_is_crossed(at_nodes)]
    # Rounding, which varies with the partition, must not change the mesh.
    step = (abs(at_nodes).max() or 1) / 2**22
    at_nodes, along = (np.rint(rows / step) / 2**22 for rows in (at_nodes[order], along))
    profiles = along.reshape(len(crossed), along.shape[1] // len(STATIONS), len(STATIONS))
    sampled_mesh = refined(first, alike=True) if is_curved else first
    return Samples(sampled_mesh, at_nodes[:, 0], at_nodes[:, 1:], crossed, profiles)


def _points(corners: Array) -> Array:
    """A cell's centre, its vertices, and the stations between each two of them."""
    pairs = np.array(list(combinations(corners, 2)))
    lines = pairs[:, :1] + STATIONS[:, None] * (pairs[:, 1:] - pairs[:, :1])
    return np.vstack([corners.mean(axis=0), corners, *lines])


def _is_crossed(values: Array) -> Mask:
    return (values[:, 1:].min(axis=1) <= 0) & (values[:, 1:].max(axis=1) > 0)


def _check(solid: Expression, mesh: Mesh) -> None:
    is_expression = isinstance(solid, ufl.core.expr.Expr)
    if not is_expression or isinstance(solid, ufl.classes.Condition) or solid.ufl_shape:
        raise ProblemError("`solid` must be a scalar Function, or a scalar UFL expression.")
    if mesh.geometry.x.dtype != np.float64:
        raise ProblemError(f"The mesh must be in double precision, not {mesh.geometry.x.dtype}.")
    if extract_arguments(solid):
        raise ProblemError("`solid` must not hold a test or trial function.")
    if [is_domain_of(mesh, domain) for domain in domains(solid)] != [True]:
        raise ProblemError("`solid` must be defined on the mesh of `part`, and on no other.")
    if any(each.ufl_element().is_quadrature for each in extract_coefficients(solid)):
        raise ProblemError("`solid` has values only at quadrature points. Project it to DG0.")
