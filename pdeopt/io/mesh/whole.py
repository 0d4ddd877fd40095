"""A mesh and its groups as plain arrays on one rank, and the way there and back."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.backend.fenicsx.mesh_input import distributed_mesh, tags_by_vertices
from pdeopt.backend.fenicsx.meshes import (
    cell_entities,
    coordinate_element,
    geometry_nodes,
    has_input_cells,
    input_cell_numbers,
    node_numbers,
    owned_cells,
)
from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Entities, Group, Part
from pdeopt.io.mesh.data import (
    Indices,
    Kind,
    MeshData,
    Points,
    Tagged,
    classified,
    complete_kind,
    keys_of,
    positions,
)
from pdeopt.linalg.collect import collected


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """All of a mesh with its groups, for files and for serial meshers.

    Attributes:
        x: The coordinates, by node and axis.
        cells: A row of node numbers for each cell, in DOLFINx's order, so with the vertices first.
        shape: The cells' shape, such as "triangle".
        degree: The degree of the cells' Lagrange map, whose nodes are equispaced.
        members: For a group of cells, their numbers. For a group of lower dimension, a row for
            each entity with the node numbers of its vertices, in DOLFINx's order.
        names: The names of those groups that have one.
    """

    x: Points
    cells: Indices
    shape: str
    degree: int
    members: dict[Group, Indices]
    names: dict[Group, str]

    @property
    def kind(self) -> Kind:
        """The type of its cells."""
        return complete_kind(self.shape, self.degree)


def whole(part: Part | Mesh) -> WholeMesh | None:
    """The part at its present coordinates on rank 0, and None on the others. Collective.

    A bare mesh has the groups of the last Part that was made of it, if any.
    Nodes and cells are in the order in which the mesh was made, whatever the number of ranks.
    DOLFINx's refinement makes a mesh in an order that itself depends on them.

    Raises:
        ProblemError: The cells are of a type that no mesh file here holds.
    """
    mesh, groups = (part.mesh, part) if isinstance(part, Part) else (part, labels_of(part))
    comm, kind, owned = mesh.comm, _kind_of(mesh), owned_cells(mesh)
    numbers, inputs = node_numbers(mesh)
    x = collected(comm, mesh.geometry.x[: len(inputs), : mesh.geometry.dim])
    node_order = np.argsort(collected(comm, inputs), kind="stable")
    cells = collected(comm, numbers[geometry_nodes(mesh)[owned]])
    turns = collected(comm, input_cell_numbers(mesh)[owned] if has_input_cells(mesh) else 0 * owned)

    # A member is told by a cell, and by its place among that cell's entities.
    first_cell, places = comm.exscan(len(owned)) or 0, {}
    for group, entities in groups.members.items():
        is_member = np.isin(cell_entities(mesh, group.dim)[owned], entities)
        places[group] = collected(comm, np.argwhere(is_member) + np.array([first_cell, 0]))
    if comm.rank > 0:
        return None

    cells = np.argsort(node_order)[cells]
    cell_order = np.lexsort((*cells[:, : kind.corners].T, turns))
    cells, new_cell = cells[cell_order], np.argsort(cell_order)
    members = {
        group: _members(kind, cells, group.dim, new_cell[at[:, 0]], at[:, 1])
        for group, at in places.items()
    }
    x = x[node_order].astype(np.float64)
    return WholeMesh(x, cells, kind.shape, kind.degree, members, dict(groups.names))


def distributed(mesh: WholeMesh | None, comm: MPI.Comm) -> Part:
    """Share out the mesh that rank 0 gives. Collective."""
    data = together(comm, lambda: _as_data(mesh) if mesh and comm.rank == 0 else None)
    return shared_out(data, comm)


def shared_out(data: MeshData | None, comm: MPI.Comm) -> Part:
    """The Part of the data that rank 0 gives, where the others give None. Collective."""
    outline = comm.bcast(data and data.without_rows())
    data = data or outline
    mesh = distributed_mesh(comm, data.x, data.cells, data.kind.shape, data.kind.degree)
    members: dict[Group, Entities] = {}
    for dim, tagged in data.tagged.items():
        members |= _locate(mesh, dim, tagged)
    return Part(mesh, members, data.names)


def _kind_of(mesh: Mesh) -> Kind:
    element = coordinate_element(mesh)
    shape, degree = element.cell_type.name, element.degree
    is_equispaced = degree < 3 or element.lagrange_variant.name == "equispaced"
    try:
        if is_equispaced and (kind := complete_kind(shape, degree)).size == element.dim:
            return kind
    except KeyError:
        pass
    raise ProblemError(
        f"The mesh's cells are of the type {shape} with {element.dim} nodes. Use lines, triangles, "
        "quadrilaterals, tetrahedra or hexahedra with equispaced Lagrange nodes, up to degree 3."
    )


def _members(kind: Kind, cells: Indices, dim: int, cell: Indices, place: Indices) -> Indices:
    """Each entity once, as the first cell that has it sees it."""
    if dim == kind.dim:
        return np.sort(cell)
    order = np.lexsort((place, cell))
    rows = cells[cell[order, None], np.array(kind.topology[dim])[place[order]]]
    return rows[np.sort(np.unique(keys_of(rows), return_index=True)[1])]


def _as_data(mesh: WholeMesh) -> MeshData:
    kind, cells = mesh.kind, np.ascontiguousarray(mesh.cells, np.int64)
    corners: dict[int, dict[Group, list[Indices]]] = {}
    for group, members in sorted(mesh.members.items()):
        if len(members):
            rows = cells[members, : kind.corners] if group.dim == kind.dim else members
            corners.setdefault(group.dim, {})[group] = [np.asarray(rows, np.int64)]
    tagged = {dim: classified(groups) for dim, groups in corners.items()}
    return MeshData(np.ascontiguousarray(mesh.x, np.float64), kind, cells, tagged, mesh.names, [])


def _locate(mesh: Mesh, dim: int, tagged: Tagged) -> dict[Group, Entities]:
    """This rank's indices of the entities in each group."""
    tags = tags_by_vertices(mesh, dim, tagged.corners, tagged.class_of)
    found = {value: tags.indices[at] for value, at in positions(tags.values).items()}
    none = np.empty(0, np.int32)
    return {
        group: np.sort(np.concatenate([none, *(found.get(c, none) for c in classes)]))
        for group, classes in tagged.classes.items()
    }
