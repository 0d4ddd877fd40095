"""Distributed meshes from Gmsh and XDMF files."""

import os
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io import XDMFFile
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.io import msh
from pdeopt.io.part import Entities, Group, Part


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Part:
    """Read a mesh and its groups from a Gmsh (.msh) or XDMF file. Collective.

    Args:
        path: The file. Its contents tell the format, whatever its extension.
        comm: The ranks to distribute the mesh over.

    Returns:
        The mesh, its tags, and its groups by name. A flat mesh with a z column becomes 2D.

    Raises:
        ProblemError: The file is missing, damaged, or not a mesh that DOLFINx can use.
    """
    path = Path(path).expanduser()
    try:
        return (_read_xdmf if on_root(comm, lambda: _is_xdmf(path)) else _read_msh)(path, comm)
    except (ProblemError, OSError) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) else error
        raise ProblemError(f"Cannot read the mesh {path}: {reason}") from None


def _is_xdmf(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 16).replace(b"\0", b"")  # UTF-16 pads with zeros
    if not start.strip():
        raise ProblemError("the file is empty.")
    if b"$MeshFormat" not in start and b"<Xdmf" not in start:
        raise ProblemError(
            "it is neither a Gmsh mesh nor XDMF. Gmsh can mesh a geometry or convert another "
            "format: gmsh FILE -3 -o part.msh"
        )
    return b"$MeshFormat" not in start


def _read_msh(path: Path, comm: MPI.Comm) -> Part:
    file = together(comm, lambda: msh.parse(path.read_bytes()) if comm.rank == 0 else None)
    outline = comm.bcast(file and _without_rows(file))
    x, kind, cells, groups, names = file or outline

    cell_type = dolfinx.mesh.to_type(kind.shape)
    cells = cells[:, dolfinx.cpp.io.perm_gmsh(cell_type, kind.size)]
    mesh = _distribute(comm, cell_type, kind.degree, cells, x)
    members = {Group(*key): _locate(mesh, key[0], nodes) for key, nodes in groups.items()}
    return Part(mesh, members, {Group(*key): name for key, name in names.items()})


def _without_rows(file: msh.Msh) -> msh.Msh:
    """What the other ranks start from: the same widths and groups, with nothing in them."""
    groups = {key: nodes[:0] for key, nodes in file.groups.items()}
    return file._replace(x=file.x[:0], cells=file.cells[:0], groups=groups)


def _locate(mesh: dolfinx.mesh.Mesh, dim: int, nodes: msh.Nodes) -> Entities:
    """This rank's indices of the entities with these nodes of the file."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices, ones = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(nodes), np.ones(len(nodes), np.int32)
    )
    entities = dolfinx.graph.adjacencylist(vertices)
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, ones).indices.copy()


def _read_xdmf(path: Path, comm: MPI.Comm) -> Part:
    name, tag_sets, has_hdf5 = on_root(comm, lambda: _survey_xdmf(path))
    encoding = XDMFFile.Encoding.HDF5 if has_hdf5 else XDMFFile.Encoding.ASCII
    try:
        with together(comm, lambda: XDMFFile(comm, path, "r", encoding)) as file:
            cell_type, degree = file.read_cell_type(name)
            cells = together(comm, lambda: file.read_topology_data(name))
            x = together(comm, lambda: file.read_geometry_data(name))
            missing = (cells < 0) | (cells >= comm.allreduce(len(x)))
            if comm.allreduce(missing.any() or not np.isfinite(x).all(), MPI.LOR):
                raise ProblemError("its cells use nodes that are missing or not finite.")
            mesh = _distribute(comm, cell_type, degree, cells, x)
            for dim in range(mesh.topology.dim + 1) if tag_sets else ():
                mesh.topology.create_connectivity(dim, mesh.topology.dim)
            read = [(label, file.read_meshtags(mesh, grid, label)) for grid, label in tag_sets]
    except RuntimeError as error:
        raise ProblemError(f"it or its .h5 file is damaged or unsupported ({error})") from None

    members: dict[Group, Entities] = {}
    names: dict[Group, str] = {}
    for label, tags in read:
        values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))).tolist()
        for group in (Group(tags.dim, value) for value in values):
            if group in members:
                raise ProblemError(
                    f"the tag {group.tag} of {label!r} is in another set of tags too. "
                    "Give each group its own number."
                )
            members[group] = tags.find(group.tag)
            if len(values) == 1:
                names[group] = label
    return Part(mesh, members, names)


def _survey_xdmf(path: Path) -> tuple[str, list[tuple[str, str]], bool]:
    """The name of the mesh, the grid and name of each set of tags, and whether HDF5 is used."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ProblemError(f"its XML is damaged or cut short ({error}).") from None
    grids = root.findall("Domain/Grid[Topology]")
    if not grids or grids[0].find("Geometry") is None:
        raise ProblemError("it holds no grid with a topology and a geometry.")

    has_hdf5 = root.find(".//DataItem[@Format='HDF']") is not None
    store = path.with_suffix(".h5")  # the only one DOLFINx looks in
    if has_hdf5 and not store.is_file():
        raise ProblemError(f"its data must be beside it, in {store.name}, which is missing.")

    tag_sets = [
        (grid.get("Name", ""), attribute.get("Name", ""))
        for grid in grids
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
        if grid.find("Geometry/DataItem") is None or (grid is grids[0] and _is_integer(attribute))
    ]
    return grids[0].get("Name", ""), tag_sets, has_hdf5


def _is_integer(attribute: ElementTree.Element) -> bool:
    return any(
        item.get("DataType", item.get("NumberType")) in ("Int", "UInt") for item in attribute
    )


def _distribute(
    comm: MPI.Comm,
    cell_type: dolfinx.mesh.CellType,
    degree: int,
    cells: msh.Nodes,
    x: NDArray[np.float64],
) -> dolfinx.mesh.Mesh:
    """Partition the cells, less the last coordinates if those do not vary."""
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    extent, dim, gdim = high - low, dolfinx.mesh.cell_dim(cell_type), x.shape[1]
    while gdim > dim and extent[gdim - 1] <= 1e-10 * extent.max():
        gdim -= 1

    element = basix.ufl.element(
        "Lagrange", cell_type.name, degree, basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    if element.basix_element.dim != cells.shape[1]:
        raise ProblemError("its cells lack their interior nodes. Use complete Lagrange cells.")
    links = 2 if gdim == dim else None  # shells and trusses may branch
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, links)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x[:, :gdim], partitioner, links)
