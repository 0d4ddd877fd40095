"""How DOLFINx stores a mesh's topology and geometry. A rank's own entities precede its ghosts."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

type _Array = NDArray[np.floating[Any]]
type _Indices = NDArray[np.integer[Any]]


def mesh_of_domain(domain: ufl.Mesh) -> Mesh:
    """The mesh of a form's domain, which keeps only the C++ object.

    This shares all its data with the user's mesh, but is another Python object.
    """
    return Mesh(domain.ufl_cargo(), domain)


def is_domain_of(mesh: Mesh, domain: ufl.Mesh) -> bool:
    """Whether a form's domain is this mesh, under whatever Python object."""
    return domain.ufl_cargo() is mesh.ufl_domain().ufl_cargo()


def owned_cells(mesh: Mesh) -> NDArray[np.int32]:
    """The numbers of the cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_count(mesh: Mesh) -> int:
    """The number of cells on all ranks."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


def owned_entities(mesh: Mesh, dim: int) -> _Indices:
    """The numbers of the entities of one dimension that this rank owns. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)  # Entities are made on demand.
    return np.arange(mesh.topology.index_map(dim).size_local)


def local_count(mesh: Mesh, dim: int) -> int:
    """The number of this rank's entities of one dimension, ghosts included. Collective."""
    mesh.topology.create_entities(dim)
    entities = mesh.topology.index_map(dim)
    return int(entities.size_local + entities.num_ghosts)


def boundary_facets(mesh: Mesh) -> _Indices:
    """The owned facets that `ds` covers. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def interior_facets(mesh: Mesh) -> _Indices:
    """The owned facets that `dS` covers. Collective."""
    return np.delete(owned_entities(mesh, mesh.topology.dim - 1), boundary_facets(mesh))


def with_ghosts(mesh: Mesh, dim: int, owned: _Indices) -> _Indices:
    """The local entities that their owners give. Collective."""
    is_given = la.vector(mesh.topology.index_map(dim))
    is_given.array[owned] = 1
    is_given.scatter_forward()
    return np.flatnonzero(is_given.array)


def cell_entities(mesh: Mesh, dim: int) -> _Indices:
    """A row for each local cell, with its vertices, edges or facets. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return mesh.topology.connectivity(mesh.topology.dim, dim).array.reshape(-1, count)


def input_cell_numbers(mesh: Mesh) -> _Indices:
    """For each local cell, its row among those that the mesh was made from."""
    return mesh.topology.original_cell_index


def has_input_cells(mesh: Mesh) -> bool:
    """Whether `input_cell_numbers` can be asked. A submesh is made from no rows of cells."""
    try:
        input_cell_numbers(mesh)
    except RuntimeError:
        return False
    return True


def sum_at_vertices(mesh: Mesh, shares: _Array) -> _Array:
    """The sums of all ranks' shares, which have a row for each local vertex. Collective."""
    vector = la.vector(mesh.topology.index_map(0), shares.shape[1])
    vector.array[:] = shares.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(shares.shape).copy()


def geometry_nodes(mesh: Mesh) -> _Indices:
    """A row for each local cell, with the rows of `mesh.geometry.x` that are its nodes.

    The cell's vertices come first.
    """
    (nodes,) = mesh.geometry.dofmaps  # There is one for each type of cell.
    return nodes


def node_numbers(mesh: Mesh) -> tuple[_Indices, _Indices]:
    """Each local node's number on all ranks, and each owned node's row in the mesh's input."""
    nodes = mesh.geometry.index_map()
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return numbers, input_node_numbers(mesh)[: nodes.size_local]


def input_node_numbers(mesh: Mesh) -> _Indices:
    """Each local node's row in the mesh's input, ghosts included."""
    return np.asarray(mesh.geometry.input_global_indices)


def cell_coordinates(mesh: Mesh, cells: _Indices) -> _Array:
    """The coordinates of some cells, by cell, node and axis, without the padding to three axes."""
    return mesh.geometry.x[geometry_nodes(mesh)[cells], : mesh.geometry.dim]


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element by which the reference cell is mapped to each cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def reference_coordinates(mesh: Mesh, points: _Array, cells: _Indices) -> _Array:
    """Where each point lies in the reference cell, by the map of the cell that is given for it."""
    pairs = zip(points[:, None, : mesh.geometry.dim], cell_coordinates(mesh, cells), strict=True)
    local = [mesh.geometry.cmaps[0].pull_back(point, cell) for point, cell in pairs]
    return np.reshape(local, (-1, mesh.topology.dim))
