"""Distributed meshes from Gmsh and XDMF files."""

import os
import shlex
import warnings
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pdeopt.core.errors import ProblemError, located, together
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Part
from pdeopt.io.mesh import msh, xdmf
from pdeopt.io.mesh.data import Contents, MeshData, assemble
from pdeopt.io.mesh.whole import shared_out

_GEOMETRIES = (".geo", ".step", ".stp", ".brep")


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    gdim: int | None = None,
) -> Part:
    """Read a mesh and its groups from a Gmsh (.msh) or XDMF file. Collective.

    Args:
        path: The file, which rank 0 reads. Its contents tell the format, whatever its extension.
        comm: The ranks to distribute the mesh over.
        facets: A second file with tagged facets on the same nodes, as is usual with meshio.
        gdim: The number of coordinates: 2 lays a mesh that is flat in any plane into the xy
            plane, and 3 keeps it in space. By default a constant z is dropped, then a constant y.

    Returns:
        The mesh, its tags, and its groups by name.

    Raises:
        ProblemError: The file is missing, damaged, or not a mesh that DOLFINx can use.
    """
    path = Path(path).expanduser()
    if gdim not in (None, 1, 2, 3):
        raise ProblemError(f"`gdim` must be 1, 2, 3 or None, not {gdim!r}.")
    try:
        data = together(comm, lambda: _load(path, facets, gdim) if comm.rank == 0 else None)
    except ProblemError as error:
        raise ProblemError(f"Cannot read the mesh {path}: {error}") from None
    except MemoryError:
        raise ProblemError(
            f"Cannot read the mesh {path}: it does not fit in the memory of rank 0. "
            "Read a coarser mesh, and refine it with dolfinx.mesh.refine."
        ) from None
    for warning in comm.bcast(data and data.warnings):
        warnings.warn(f"In {path}, {warning}", stacklevel=2)
    part = shared_out(data, comm)
    labels_of(part.mesh).file = path.name
    return part


def _load(path: Path, facets: str | os.PathLike[str] | None, gdim: int | None) -> MeshData:
    contents = _read(path)
    if facets is not None:
        with located(f"its facets {facets}", ProblemError):
            contents = _with_facets(contents, _read(Path(facets).expanduser()))
    return assemble(contents, gdim and int(gdim))


def _read(path: Path) -> Contents:
    try:
        with path.open("rb") as file:
            start = file.read(1 << 16).replace(b"\0", b"")  # UTF-16 pads with zeros
        if b"$MeshFormat" in start:
            return msh.parse(path.read_bytes())
        if b"<Xdmf" in start:
            return xdmf.read(path)
    except OSError as error:
        raise ProblemError(f"{error.strerror}.") from None
    if not start.strip():
        raise ProblemError("the file is empty.")
    raise ProblemError(f"it is neither a Gmsh mesh nor XDMF. {_remedy(path, start)}")


def _remedy(path: Path, start: bytes) -> str:
    """No converter is named for a mesh: each drops the groups of some formats, and says nothing."""
    if path.suffix.lower() in _GEOMETRIES:
        names = (path.with_name(f"{path.stem}{f'_{n}' if n else ''}.msh") for n in count())
        unused = next(name for name in names if not os.path.lexists(name))
        command = shlex.join(["gmsh", str(path), "-3", "-o", str(unused)])
        return f"Mesh this geometry first, with Gmsh (pdeopt's extra `gmsh`): {command}"
    if start.startswith(b"\x89HDF"):
        return "It is an HDF5 file. Give the .xdmf file that describes it, if there is one."
    return (
        "Export it as MSH 4.1, MSH 2.2 or XDMF from the program that made it. "
        "If you convert it instead, check its groups afterwards: converters often drop them."
    )


def _with_facets(body: Contents, facets: Contents) -> Contents:
    width = min(body.x.shape[1], facets.x.shape[1])  # one may have lost its z column
    if not (
        np.array_equal(body.labels, facets.labels)
        and np.array_equal(body.x[:, :width], facets.x[:, :width], equal_nan=True)
    ):
        raise ProblemError("the nodes are not those of the mesh. Save both with the same points.")
    dim = max((block.kind.dim for block in body.blocks), default=0)
    if any(block.kind.dim >= dim for block in facets.blocks):
        raise ProblemError("there are cells. Give the file of cells first, and facets alone here.")
    return body._replace(
        blocks=body.blocks + facets.blocks,
        names=body.names | facets.names,
        warnings=body.warnings + facets.warnings,
    )
