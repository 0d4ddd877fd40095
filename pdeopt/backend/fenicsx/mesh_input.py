"""Making a DOLFINx mesh and its tags from arrays, and the order in which it wants their nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io import distribute_entity_data
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

type _Array = NDArray[np.floating[Any]]
type _Entities = NDArray[np.int32]

INDEX_LIMIT = 2**31  # DOLFINx indexes each rank's arrays with 32 bits.
# Gmsh's order of the one cell for which DOLFINx does not know it.
_CUBIC_HEXAHEDRON = [
    0, 1, 3, 2, 4, 5, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 19, 18, 22, 23, 20, 21, 24, 25,
    26, 27, 28, 29, 31, 30, 32, 35, 33, 34, 36, 37, 39, 38, 40, 43, 41, 42, 44, 45, 47, 46, 49, 48,
    50, 51, 52, 53, 55, 54, 56, 57, 59, 58, 60, 61, 63, 62,
]  # fmt: skip


def gmsh_order(shape: str, node_count: int) -> Sequence[int]:
    """For each node of a cell in DOLFINx's order, its place in Gmsh's."""
    if node_count == len(_CUBIC_HEXAHEDRON):
        return _CUBIC_HEXAHEDRON
    return cell_perm_gmsh(dolfinx.mesh.to_type(shape), node_count)


def vtk_order(shape: str, node_count: int) -> Sequence[int]:
    """For each node of a cell in DOLFINx's order, its place in that of VTK and XDMF."""
    return cell_perm_vtk(dolfinx.mesh.to_type(shape), node_count)


def distributed_mesh(
    comm: MPI.Comm, x: _Array, cells: NDArray[np.int64], shape: str, degree: int
) -> Mesh:
    """Share out Lagrange cells with equispaced nodes, with ghosts across facets. Collective."""
    domain = _domain(shape, degree, x.shape[1])
    # The most cells at one facet. Shells and trusses may branch.
    links = 2 if x.shape[1] == domain.topological_dimension else None
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, links)
    return dolfinx.mesh.create_mesh(comm, cells, domain, x, partitioner, links)


def tags_by_vertices(
    mesh: Mesh, dim: int, vertices: NDArray[np.int64], values: NDArray[np.int32]
) -> MeshTags:
    """Tag entities that any rank gives as rows of their vertices' input numbers. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, values = distribute_entity_data(mesh, dim, vertices, values)
    entities = dolfinx.graph.adjacencylist(local)
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, values)


class OverlappingTags(MeshTags):
    """Tags that find all of a group, whatever it overlaps. DOLFINx's forms ask through `find`.

    Args:
        tags: Plain tags, in which an entity has one value.
        members: This rank's entities in the group of each number.
    """

    def __init__(self, tags: MeshTags, members: Mapping[int, _Entities]) -> None:
        self.__dict__.update(vars(tags))  # The constructor of MeshTags takes the C++ object.
        self._members = members

    def find(self, value: int) -> _Entities:
        """This rank's entities in the group of this number, or else those with this value."""
        return self._members[value].copy() if value in self._members else super().find(value)


def _domain(shape: str, degree: int, dim: int) -> ufl.Mesh:
    nodes = basix.LagrangeVariant.equispaced
    return ufl.Mesh(basix.ufl.element("Lagrange", shape, degree, nodes, shape=(dim,)))
