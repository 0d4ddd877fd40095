"""The XML meshes of legacy DOLFIN, with the markers in them and beside them."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError, located
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.data import (
    Block,
    Contents,
    Indices,
    Kind,
    complete_kind,
    positions,
    unsupported,
)
from pdeopt.io.mesh.foreign.deck import damaged, parsing
from pdeopt.io.mesh.sides import entity_kind

_SIMPLICES = ("interval", "triangle", "tetrahedron")
# Legacy DOLFIN numbers the entities of a simplex as Basix does, and these in another way.
_ENTITIES = {
    ("quadrilateral", 1): [[0, 1], [2, 3], [0, 2], [1, 3]],
    ("hexahedron", 1): [
        [0, 1], [2, 3], [4, 5], [6, 7], [0, 2], [1, 3], [4, 6], [5, 7], [0, 4], [1, 5], [2, 6],
        [3, 7],
    ],
    ("hexahedron", 2): [
        [0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 4, 5], [2, 3, 6, 7], [0, 2, 4, 6], [1, 3, 5, 7]
    ],
}  # fmt: skip
_SIDE_FILES = ("physical_region", "facet_region")  # as dolfin-convert names them


def read(path: Path, markers: Path | None = None) -> Contents:
    """Read a mesh with its own markers, those of its side files, and those of one more file.

    Raises:
        ProblemError: A file is damaged, or its markers are those of another mesh.
    """
    mesh = _parsed(path).find("mesh")
    if mesh is None:
        raise ProblemError("it holds no mesh. Give the mesh first, and markers as `facets`.")
    if (shape := mesh.get("celltype")) not in (*_SIMPLICES, "quadrilateral", "hexahedron"):
        raise unsupported(f"cells of type {shape!r}")
    kind, warnings = complete_kind(str(shape), 1), []
    with parsing("its mesh"):
        vertices, rows = (_counted(mesh.findall(tag)[0]) for tag in ("vertices", "cells"))
        axes = "xyz"[: int(mesh.attrib["dim"])]
        x = np.array([[float(v.attrib[axis]) for axis in axes] for v in vertices])
        cells = _integers(rows, *(f"v{corner}" for corner in range(kind.size)))
        cells = np.sort(cells, axis=1) if shape in _SIMPLICES else cells  # as DOLFIN does

    sources = {path: mesh.findall("domains/mesh_value_collection")}
    unread = [repr(entry.get("name")) for entry in mesh.iterfind("data/*")]
    for name, file in _beside(path):
        if name in _SIDE_FILES and not (markers and name == "facet_region"):
            sources[file] = []
        elif not markers and re.search(rb"<mesh_?(function|value)", _data(file, 1000)):
            unread.append(file.name)
    sources |= {markers.resolve(): []} if markers else {}
    if unread:
        warnings.append(
            f"these data are left out: {', '.join(unread)}. Give a file of markers as `facets`."
        )

    blocks = [Block(kind, [], cells)]
    for file, collections in sources.items():
        with located(file.name, ProblemError), parsing("a set of markers"):
            for element in collections if file == path else [_markers(file)]:
                blocks += _blocks(element, kind, cells, warnings)
    x = x.reshape(-1, len(axes))
    return Contents(np.arange(len(x)), x, blocks, {}, lambda _, size: range(size), tuple(warnings))


def _data(path: Path, size: int = -1) -> bytes:
    with path.open("rb") as file:
        is_compressed = file.peek(2).startswith(b"\x1f\x8b")
        try:
            return (gzip.GzipFile(fileobj=file) if is_compressed else file).read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise damaged(path.name, error) from None


def _parsed(path: Path) -> Element:
    if b"<dolfin" not in _data(path, 1 << 16).replace(b"\0", b""):
        raise ProblemError("it is not DOLFIN's XML. Unpack any other file that is compressed.")
    try:
        return ElementTree.fromstring(mesh_text.decode(_data(path)).lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise damaged("its XML", error) from None


def _beside(path: Path) -> Iterator[tuple[str, Path]]:
    """The files NAME_something.xml beside NAME.xml, by that something."""
    stem = re.escape(re.sub(r"\.xml(\.gz)?$", "", path.name))
    for file in sorted(path.resolve().parent.iterdir()):
        if (match := re.fullmatch(rf"{stem}_(.+)\.xml(\.gz)?", file.name)) and file.is_file():
            yield match[1], file


def _markers(path: Path) -> Element:
    root = _parsed(path)
    tags = ("mesh_value_collection", "mesh_function", "meshfunction")
    found = [element for tag in tags for element in root.iter(tag)]
    if not found:
        raise ProblemError("there is no mesh function.")
    return found[0]


def _counted(parent: Element) -> list[Element]:
    """The children in the order of their indices, of which none may be missing."""
    children = sorted(parent, key=lambda child: int(child.attrib["index"]))
    claimed = int(parent.get("size", len(children)))
    if len(children) != claimed or any(int(c.attrib["index"]) != n for n, c in enumerate(children)):
        raise ValueError(f"its {parent.tag} are not numbered from 0 to {claimed - 1}")
    return children


def _integers(elements: list[Element], *keys: str) -> Indices:
    table = np.array([e.attrib[key] for e in elements for key in keys], np.int64)
    if (table < 0).any():
        raise ValueError(f"it has the index {table.min()}")
    return table.reshape(-1, len(keys))


def _blocks(markers: Element, kind: Kind, cells: Indices, warnings: list[str]) -> list[Block]:
    dim = int(markers.attrib["dim"])
    entities = cells[:, _ENTITIES.get((kind.shape, dim)) or kind.topology[dim]]
    is_collection = markers.tag == "mesh_value_collection"
    items = list(markers) if is_collection else _counted(markers)
    # meshio writes a number as NumPy prints it.
    texts = [re.sub(r"np\.\w+\((.*)\)", r"\1", item.attrib["value"]) for item in items]
    values = np.array([{"true": "1", "false": "0"}.get(text, text) for text in texts], np.float64)
    is_marked = (values != 2.0**64) & (values != 2.0**32 - 1)  # the largest size_t, and uint
    if not mesh_text.are_whole(values[is_marked]):
        raise ProblemError("the values are not whole numbers, so they are no markers.")
    if is_collection:
        cell, place = _integers(items, "cell_index", "local_entity").T
        rows = entities[cell, place]
    else:
        rows = _numbered(entities, kind, dim, is_marked & (values != 0), warnings)
    rows, tags = rows[is_marked], values[is_marked].astype(np.int64)
    return [Block(entity_kind(kind, dim), [tag], rows[at]) for tag, at in positions(tags).items()]


def _numbered(
    entities: Indices, kind: Kind, dim: int, is_marked: NDArray[np.bool_], warnings: list[str]
) -> Indices:
    """The entities in the order in which DOLFIN numbers them, which a mesh function takes as known.

    Later versions sort them by their vertices, and earlier ones take them as the cells bring them.
    The wrong order scatters the markers, so the one that puts fewer inside is the file's.
    """
    rows = entities.reshape(-1, entities.shape[2])
    if dim < kind.dim:
        _, first, uses = np.unique(np.sort(rows), axis=0, return_index=True, return_counts=True)
    else:
        first = uses = np.arange(len(rows))
    if len(first) != len(is_marked):
        raise ProblemError(
            f"there are {len(is_marked):,} values for {len(first):,} entities of dimension {dim}, "
            "so they belong to another mesh."
        )
    if dim in (0, kind.dim):
        return rows[first]
    best, other = sorted(
        (np.arange(len(first)), np.argsort(first)), key=lambda at: (uses[at][is_marked] > 1).sum()
    )
    is_inside, would_be = (uses[at][is_marked] > 1 for at in (best, other))
    if is_inside.any() or not (would_be.any() or (best == other)[is_marked].all()):
        warnings.append(
            f"the markers of dimension {dim} may be misplaced. Check them: the file gives only the "
            "entities' numbers, which differ between versions of DOLFIN."
        )
    return rows[first[best]]
