"""Finding the cell that is nearest to a point, by DOLFINx's bounding-box trees."""

from typing import Any

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.meshes import owned_cells

type _Array = NDArray[np.floating[Any]]


def nearest_cells(mesh: Mesh, points: _Array) -> NDArray[np.int32]:
    """For each row of three coordinates this rank's nearest cell, or -1 if it owns none."""
    dim, cells = mesh.topology.dim, owned_cells(mesh)
    tree = geometry.bb_tree(mesh, dim, entities=cells)
    midpoints = geometry.create_midpoint_tree(mesh, dim, cells)
    if not (len(cells) and len(points)):
        return np.full(len(points), -1, np.int32)
    return geometry.compute_closest_entity(tree, midpoints, mesh, np.ascontiguousarray(points))


def relative_distances(mesh: Mesh, points: _Array, cells: NDArray[np.int32]) -> _Array:
    """From each point to its nearest cell, as a share of that cell's size. Infinite if none."""
    if not len(points) or (cells < 0).any():
        return np.full(len(points), np.inf)
    dim = mesh.topology.dim
    squares = geometry.squared_distance(mesh, dim, cells, np.ascontiguousarray(points))
    return np.sqrt(squares) / mesh.h(dim, cells)
