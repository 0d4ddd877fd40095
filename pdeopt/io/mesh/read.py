"""Distributed meshes from files."""

import os
import re
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pdeopt.core.errors import ProblemError, located, together
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Part
from pdeopt.io.mesh import msh, xdmf
from pdeopt.io.mesh.data import Contents, MeshData, assemble
from pdeopt.io.mesh.foreign import abaqus, dolfin, med, medit, nastran, su2, vtu
from pdeopt.io.mesh.whole import shared_out

type _Reader = Callable[[Path], Contents]

_GEOMETRIES = (".geo", ".step", ".stp", ".brep")
# What tells each format within the start of a file, once its zero bytes are dropped.
_SIGNS: dict[bytes, _Reader] = {
    rb"\$MeshFormat": lambda path: msh.parse(path.read_bytes()),
    rb"<Xdmf": xdmf.read,
    rb"\A\x89HDF": med.read,
    rb"<VTKFile": vtu.read,
    rb"<dolfin|\A\x1f\x8b": dolfin.read,
    rb"\A\x01[\x01-\x04]\x03": medit.read_binary,
    rb"(?i)MeshVersionFormatted": medit.read_text,
    rb"(?i)NDIME\s*=": su2.read,
    rb"(?im)(^|\r|\xbf|\xfe|\xff)[ \t]*\*(HEADING|NODE|PART|INCLUDE)\b": abaqus.read,
    rb"(?im)(^|\r|\xbf|\xfe|\xff)(BEGIN\s+BULK|CEND\b|GRID[*,\s]+\d|INCLUDE\s+')": nastran.read,
}
# These may begin with any length of comments or other cards.
_SUFFIXES: dict[str, _Reader] = {".inp": abaqus.read, ".bdf": nastran.read, ".nas": nastran.read}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    gdim: int | None = None,
) -> Part:
    """Read a mesh and its groups from a file. Collective.

    The formats are Gmsh's MSH, XDMF, Abaqus, Nastran, MED, VTU, SU2, Medit and DOLFIN's XML.

    Args:
        path: The file, which rank 0 reads. Its contents tell the format, whatever its extension.
        comm: The ranks to distribute the mesh over.
        facets: A second file with tagged facets on the same nodes, as is usual with meshio. For
            DOLFIN's XML, a mesh function.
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
    second = None if facets is None else Path(facets).expanduser()
    with _reading(path):
        reader = _reader(path)
        contents = dolfin.read(path, second) if reader is dolfin.read else reader(path)
    if second and reader is not dolfin.read:
        with located(f"its facets {facets}", ProblemError), _reading(second):
            contents = _with_facets(contents, _reader(second)(second))
    return assemble(contents, gdim and int(gdim))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # Nodes that come out not finite are found later.
            yield
    except OSError as error:
        other = f"{error.filename}: " if error.filename not in (None, str(path)) else ""
        raise ProblemError(f"{other}{error.strerror}.") from None


def _reader(path: Path) -> _Reader:
    with path.open("rb") as file:
        start = file.read(1 << 16).replace(b"\0", b"")  # UTF-16 pads with zeros
    if not start.strip():
        raise ProblemError("the file is empty.")
    shown = (reader for sign, reader in _SIGNS.items() if re.search(sign, start))
    if reader := next(shown, _SUFFIXES.get(path.suffix.lower())):
        return reader
    raise ProblemError(
        "it is neither a Gmsh mesh nor XDMF, nor a mesh of Abaqus, Nastran, MED, VTU, SU2, Medit "
        f"or DOLFIN. {_remedy(path)}"
    )


def _remedy(path: Path) -> str:
    """No converter is named for a mesh: each drops the groups of some formats, and says nothing."""
    if path.suffix.lower() in _GEOMETRIES:
        names = (path.with_name(f"{path.stem}{f'_{n}' if n else ''}.msh") for n in count())
        unused = next(name for name in names if not os.path.lexists(name))
        command = shlex.join(["gmsh", str(path), "-3", "-o", str(unused)])
        return f"Mesh this geometry first, with Gmsh (pdeopt's extra `gmsh`): {command}"
    return (
        "Export it in one of these formats from the program that made it. "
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
