"""XDMF meshes and their tags, as DOLFINx, legacy DOLFIN and meshio write them.

DOLFINx's own reader crashes on some damaged files, takes no grid that holds both cells and facets,
and may be built without the compression that meshio uses by default.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import vtk_order
from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.cell_data import TagSet, chosen, integers, tag_set
from pdeopt.io.mesh.data import (
    KINDS,
    Block,
    Contents,
    Indices,
    Kind,
    Points,
    unsupported,
)

_INTEGER_TYPES = {"int", "uint", "char", "uchar", "short", "ushort"}
_SHAPES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge": ("interval", 2),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}
_CODES = {  # of the elements in a mixed topology
    code: KINDS[shape, size]
    for shape, sizes in {
        "point": {1: 1},
        "interval": {2: 2, 34: 3},
        "triangle": {4: 3, 36: 6},
        "quadrilateral": {5: 4, 37: 8, 35: 9},
        "tetrahedron": {6: 4, 38: 10},
        "hexahedron": {9: 8, 48: 20, 50: 27},
    }.items()
    for code, size in sizes.items()
}


def read(path: Path) -> Contents:
    """Read the first mesh of an XDMF file, and every set of tags on its nodes.

    Raises:
        ProblemError: The file or its data is missing or damaged, or of a form that is not read.
    """
    main, *others = _grids(path)
    x = _points(path, main)
    blocks: list[Block] = []
    found: list[TagSet] = []
    warnings: list[str] = []
    for grid in (main, *others):
        if grid is not main and not _shares_nodes(path, grid, main, x):
            warnings.append(
                f"the grid {grid.get('Name', '')!r} has other nodes than the first grid, and is "
                "left out. Save one mesh to a file."
            )
            continue
        runs = _elements(path, grid)
        # The cells may come after their facets.
        highest = max((block.kind.dim for block in blocks), default=-1)
        blocks += [Block(kind, [], nodes) for kind, nodes in runs if kind.dim > highest]
        found += _tag_sets(path, grid, runs, warnings, is_main=grid is main)

    labels: dict[Group, str] = {}
    names: dict[Group, str] = {}
    for tags in chosen(found, warnings):
        if shared := tags.groups & labels.keys():
            raise ProblemError(
                f"the tag {min(shared).tag} is in two sets of tags, {labels[min(shared)]!r} and "
                f"{tags.label!r}. Give each group its own number, or save only one set."
            )
        labels |= dict.fromkeys(tags.groups, tags.label)
        names |= tags.names
        blocks += tags.blocks
    return Contents(np.arange(len(x)), x, blocks, names, vtk_order, tuple(warnings))


def _grids(path: Path) -> list[Element]:
    """The grids with a topology, of which the first has a geometry."""
    try:
        root = ElementTree.fromstring(mesh_text.decode(path.read_bytes()).lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise ProblemError(f"its XML is damaged or cut short ({error}).") from None
    _resolve_references(root)
    grids = root.findall("Domain/Grid[Topology]")
    grids = grids or root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[:1]
    if not grids or grids[0].find("Geometry/DataItem") is None:
        raise ProblemError("it holds no grid with a topology and a geometry. Save it as one grid.")
    return grids


def _resolve_references(root: Element) -> None:
    """Fill in each element that refers to another. One that leads nowhere stays as it is."""
    document = Element("document")
    document.append(root)

    def target(element: Element) -> Element | None:
        try:
            found = document.find(f".{_reference(element)}")
        except (SyntaxError, KeyError, TypeError):  # ElementTree knows only a part of XPath.
            return None
        return found if found is not None and found.tag == element.tag else None

    pending = {element: target(element) for element in root.iterfind(".//*[@Reference]")}
    while ready := [(e, t) for e, t in pending.items() if t is not None and t not in pending]:
        for element, source in ready:
            del pending[element], element.attrib["Reference"]
            element.attrib = element.attrib | source.attrib
            element.text, element[:] = source.text, list(source)


def _reference(element: Element) -> str:
    """The XPath that is in the attribute, or in the text if the attribute says "XML"."""
    reference = element.get("Reference", "")
    return ((element.text or "") if reference == "XML" else reference).strip()


def _shares_nodes(path: Path, grid: Element, main: Element, x: Points) -> bool:
    own = grid.findtext("Geometry/DataItem")
    if own is not None:
        return own == main.findtext("Geometry/DataItem") or np.array_equal(_points(path, grid), x)
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    lender = re.search(r"""Grid\[@Name=['"](.*?)['"]""", pointers)
    return not lender or lender[1] == main.get("Name")


def _points(path: Path, grid: Element) -> Points:
    geometry = grid.findall("Geometry[DataItem]")[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise ProblemError(f"its geometry is of type {layout!r}. Save it as XY or XYZ.")
    with np.errstate(invalid="ignore"):  # damage may leave a signalling NaN
        return _rows(_array(path, geometry), len(layout), "geometry").astype(np.float64)


def _elements(path: Path, grid: Element) -> list[tuple[Kind, Indices]]:
    """The elements of a grid in their order, as runs of one kind."""
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", ""))
    if name.lower() == "mixed":
        runs = list(_mixed(integers(_array(path, topology), "topology").ravel()))
    else:
        kind = _kind(name, topology)
        runs = [(kind, integers(_rows(_array(path, topology), kind.size, "topology"), "topology"))]
    held = sum(len(nodes) for _, nodes in runs)
    if (claimed := _count(topology, "NumberOfElements", held)) != held:
        raise ProblemError(f"its topology claims {claimed:,} elements but holds {held:,}.")
    offset = _count(topology, "BaseOffset", 0)
    return [(kind, nodes - offset) for kind, nodes in runs] if offset else runs


def _kind(name: str, topology: Element) -> Kind:
    match = re.fullmatch(rf"({'|'.join(_SHAPES)})[a-z]*_?(\d{{0,4}})", name.lower())
    if not match:
        raise unsupported(f"elements of type {name!r}")
    shape, size = _SHAPES[match[1]]
    size = _count(topology, "NodesPerElement", int(match[2] or size))
    if (shape, size) not in KINDS:
        raise unsupported(f"elements of type {name!r} with {size} nodes")
    return KINDS[shape, size]


def _mixed(numbers: Indices) -> Iterator[tuple[Kind, Indices]]:
    """Each element is its code, then its number of nodes if the code allows any, then its nodes."""
    while len(numbers):
        code = int(numbers[0])
        if code not in _CODES:
            raise unsupported("prisms or pyramids" if code in (7, 8) else f"XDMF type {code}")
        kind = _CODES[code]
        counted = code in (1, 2)
        rows = mesh_text.alike(numbers, 1 + counted + kind.size, slice(1 + counted))
        if not len(rows) or (counted and rows[0, 1] != kind.size):
            raise ProblemError("its mixed topology is damaged, or has polylines of many nodes.")
        yield kind, rows[:, -kind.size :]
        numbers = numbers[rows.size :]


def _tag_sets(
    path: Path,
    grid: Element,
    runs: list[tuple[Kind, Indices]],
    warnings: list[str],
    *,
    is_main: bool,
) -> Iterator[TagSet]:
    """The grid's scalar cell data that holds a few whole numbers.

    The declared type cannot decide: DOLFIN and DOLFINx declare none, and converters turn integers
    into floats. It is certain that integers are tags, and so is what has a grid to itself.
    """
    count = sum(len(nodes) for _, nodes in runs)
    for attribute in grid.iterfind("Attribute"):
        label = attribute.get("Name", "")
        if (
            label == "gmsh:geometrical"  # meshio's copy of the CAD numbers, which are not groups
            or attribute.get("Center", "").lower() != "cell"
            or attribute.get("AttributeType", attribute.get("Type", "Scalar")).lower() != "scalar"
        ):
            continue
        types = {item.get("DataType", item.get("NumberType", "")).lower() for item in attribute}
        is_integer = bool(types & _INTEGER_TYPES)
        is_certain = is_integer or not is_main or label == "gmsh:physical"
        try:
            values = _array(path, attribute).ravel()
            if len(values) != count:
                raise ProblemError(
                    f"its set {label!r} has {len(values):,} tags for {count:,} cells."
                )
        except ProblemError as error:
            if is_certain:
                raise
            warnings.append(f"the cell data {label!r} is left out: {error}")
            continue
        yield from tag_set(label, values, runs, is_integer=is_integer, is_alone=not is_main)


def _count(element: Element, key: str, default: int) -> int:
    text = element.get(key, str(default)).strip()
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise ProblemError(f"its {key}, {text[:30]!r}, is not a count.")
    return int(text)


def _rows(values: NDArray[Any], width: int, what: str) -> NDArray[Any]:
    if values.size % width or values.shape[1:] not in ((), (width,)):
        raise ProblemError(f"its {what} claims rows of {width} but has the shape {values.shape}.")
    return values.reshape(-1, width)


def _array(path: Path, parent: Element) -> NDArray[Any]:
    """The data of an element. Its dimensions are compared with what is there, never allocated."""
    item = parent.find("DataItem")
    for element in (parent, item):
        if element is not None and "Reference" in element.attrib:
            target = _reference(element)[:80]
            raise ProblemError(f"its {parent.tag} refers to {target!r}, which cannot be found.")
    if item is None or item.get("ItemType", "Uniform") != "Uniform":
        raise ProblemError(
            f"its {parent.tag} has no plain DataItem. Save it without hyperslabs and functions."
        )
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    if form not in ("HDF", "XML"):
        raise ProblemError(f"its data has the format {form!r}. Save it as HDF or XML.")
    try:
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        values = mesh_text.numbers(text.encode()) if form == "XML" else None
    except ValueError:
        raise ProblemError(f"its {parent.tag} is damaged: it has text for numbers.") from None
    if not 1 <= len(shape) <= 3 or not all(0 <= size < 2**56 for size in shape):
        raise ProblemError(f"its {parent.tag} has no valid Dimensions.")
    if values is None:
        return _dataset(path, text, shape)
    _check_size(parent.tag, shape, values.size)
    return values.reshape(shape if values.size else 0)


def _check_size(what: str, shape: list[int], held: int) -> None:
    if (claimed := math.prod(shape)) != held:
        raise ProblemError(f"its {what} claims {claimed:,} numbers but holds {held:,}.")


def _dataset(path: Path, reference: str, shape: list[int]) -> NDArray[Any]:
    import h5py  # loads a second HDF5 library, which most runs never need

    file, _, name = reference.rpartition(":")
    store = _store(path, file)
    try:
        # Many cluster file systems refuse locks.
        with h5py.File(store, "r", locking=False) as data:
            dataset = data.get(name, data.get(unicodedata.normalize("NFC", name)))
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                raise ProblemError(f"{store.name} is damaged or another mesh's: it has no {name}.")
            _check_size(f"data {store.name}:{name}", shape, dataset.size or 0)
            # HDF5 makes up zeros for what was never written, however much that is.
            if dataset.chunks:
                counts = zip(dataset.shape, dataset.chunks, strict=True)
                whole = dataset.id.get_num_chunks() == math.prod(-(-n // c) for n, c in counts)
            else:
                whole = dataset.nbytes <= min(dataset.id.get_storage_size(), store.stat().st_size)
            if not whole:
                raise ProblemError(f"{store.name} does not hold all that it claims of {name}.")
            return dataset[...].reshape(shape if dataset.size else 0)
    except ProblemError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ProblemError(f"{store.name} is damaged, cut short or unreadable ({error}).") from None


def _store(path: Path, file: str) -> Path:
    """The HDF5 file, which may have been moved or renamed along with the XDMF file."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    if (path.parent / file).is_file():
        return path.parent / file
    wanted = PureWindowsPath(file).name  # either slash
    for name in (wanted, f"{path.stem}.h5"):
        found = [p for p in path.parent.iterdir() if folded(p.name) == folded(name) and p.is_file()]
        if len(found) == 1:
            return found[0]
    raise ProblemError(f"its data is in {wanted!r}, which is missing. Keep the two files together.")
