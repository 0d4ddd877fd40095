"""Fields for ParaView, in VTK's XML format.

DOLFINx's writers want every field of a file in one Lagrange space. This one takes any mixture.
"""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from pdeopt.core.errors import together
from pdeopt.io.fields.sampling import Grid, parts, sample

_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_fields(
    folder: Path, fields: Mapping[str, fem.Function], stem: str = "fields"
) -> list[Path]:
    """Write functions under their names to `folder/fields.pvtu`. Collective.

    Each rank writes its own cells to a piece, `fields.<rank>.vtu`. Functions on a second mesh, such
    as a submesh, go to `fields_2.pvtu`, and so on. `stem` replaces "fields" in these names.

    Returns:
        Every file written, the same on each rank. The first is the one to open.

    Raises:
        OSError: On every rank, if any could not write.
    """
    written = []
    for count, (grid, comm) in enumerate(grids(fields), start=1):
        written += _write_grid(folder / f"{_stem(stem, count)}.pvtu", grid, comm)
    return written


def field_files(fields: Mapping[str, fem.Function]) -> list[str]:
    """The name of every file that `write_fields` may write for these."""
    meshes = dict.fromkeys(function.function_space.mesh for function in fields.values())
    return [
        f"{_stem('fields', count)}.{ending}"
        for count, mesh in enumerate(meshes, start=1)
        for ending in ("pvtu", *(f"{rank}.vtu" for rank in range(mesh.comm.size)))
    ]


def write_pieces(path: Path, pieces: Sequence[Grid]) -> None:
    """Write the grids of all ranks from one process, to a .pvtu file and its pieces."""
    files = {path.with_suffix(f".{n}.vtu"): g for n, g in enumerate(pieces) if len(g.cells)}
    for file, grid in files.items():
        _save(file, _piece(grid))
    _save(path, _index(pieces[0], list(files)))


def grids(fields: Mapping[str, fem.Function]) -> Iterator[tuple[Grid, MPI.Comm]]:
    """For each mesh, this rank's grid of the functions on it, and its ranks. Collective."""
    by_mesh: dict[Any, dict[str, fem.Function]] = {}
    for name, function in fields.items():
        named = by_mesh.setdefault(function.function_space.mesh, {})
        for label, part in parts(name, function):
            named[_free_name(label, named)] = part
    for mesh, named in by_mesh.items():
        yield sample(mesh, named), mesh.comm


def _stem(first: str, count: int) -> str:
    return first if count == 1 else f"{first}_{count}"


def _free_name(name: str, taken: Mapping[str, object]) -> str:
    """The name, without the characters that XML forbids, and unlike any taken."""
    name = "".join(c if c.isprintable() else " " for c in name).strip() or "unnamed"
    while name in taken:
        name += "'"
    return name


def _write_grid(path: Path, grid: Grid, comm: MPI.Comm) -> list[Path]:
    sizes = comm.allgather(len(grid.cells))
    pieces = {rank: path.with_suffix(f".{rank}.vtu") for rank, size in enumerate(sizes) if size}

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if comm.rank in pieces:
            _save(pieces[comm.rank], _piece(grid))
        if comm.rank == 0:
            _save(path, _index(grid, list(pieces.values())))

    together(comm, write)
    return [path, *pieces.values()]


def _sections(grid: Grid) -> dict[str, Mapping[str, NDArray[Any]]]:
    return {"PointData": grid.point_data, "CellData": grid.cell_data, "Points": {"x": grid.points}}


def _index(grid: Grid, pieces: list[Path]) -> Element:
    index = Element("PUnstructuredGrid", GhostLevel="0")
    for tag, arrays in _sections(grid).items():
        section = SubElement(index, f"P{tag}")
        for name, values in arrays.items():
            SubElement(section, "PDataArray", _header(name, values, "Float64"))
    for piece in pieces:
        SubElement(index, "Piece", Source=piece.name)
    return index


def _piece(grid: Grid) -> Element:
    count, width = grid.cells.shape
    body = Element("UnstructuredGrid")
    piece = SubElement(
        body, "Piece", NumberOfPoints=str(len(grid.points)), NumberOfCells=str(count)
    )
    for tag, arrays in _sections(grid).items():
        SubElement(piece, tag).extend([_array(*named, "Float64") for named in arrays.items()])
    cells = SubElement(piece, "Cells")
    cells.append(_array("connectivity", grid.cells.ravel(), "Int64"))
    cells.append(_array("offsets", width * np.arange(1, count + 1), "Int64"))
    cells.append(_array("types", np.full(count, grid.cell_type), "UInt8"))
    return body


def _header(name: str, values: NDArray[Any], kind: str) -> dict[str, str]:
    components = values.shape[1] if values.ndim > 1 else 1
    return {"type": kind, "Name": name, "NumberOfComponents": str(components)}


def _array(name: str, values: NDArray[Any], kind: str) -> Element:
    data = values.astype(_TYPES[kind]).tobytes()
    array = Element("DataArray", _header(name, values, kind), format="binary")
    array.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return array


def _save(path: Path, body: Element) -> None:
    # Before version 2.2, the nodes of a Lagrange hexahedron had another order.
    root = Element(
        "VTKFile", type=body.tag, version="2.2", byte_order="LittleEndian", header_type="UInt64"
    )
    root.append(body)
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
