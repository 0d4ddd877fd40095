"""Gmsh's MSH format, versions 2.2 and 4.1, ASCII and binary.

Gmsh itself is kept out of this. It runs a file it does not recognise as a script, reads the options
file beside a mesh, trusts the counts in a header, shares one session with the user, and needs
OpenGL libraries that a cluster may lack.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError

type Nodes = NDArray[np.int64]  # a row of nodes for each element


class Kind(NamedTuple):
    """A type of Lagrange element."""

    shape: str
    dim: int
    degree: int
    size: int


class Msh(NamedTuple):
    """What a file holds. Elements are rows of indices into `x`, in Gmsh's order of nodes."""

    x: NDArray[np.float64]
    kind: Kind
    cells: Nodes
    groups: dict[tuple[int, int], Nodes]  # by dimension and tag
    names: dict[tuple[int, int], str]


class _Block(NamedTuple):
    kind: Kind
    groups: list[int]
    nodes: Nodes


_KINDS = {15: Kind("point", 0, 0, 1)} | {
    code: Kind(shape, dim, degree, size)
    for shape, dim, codes, sizes in [
        ("interval", 1, (1, 8, 26), (2, 3, 4)),
        ("triangle", 2, (2, 9, 21), (3, 6, 10)),
        ("quadrilateral", 2, (3, 10, 36), (4, 9, 16)),
        ("tetrahedron", 3, (4, 11, 29), (4, 10, 20)),
        ("hexahedron", 3, (5, 12), (8, 27)),
    ]
    for degree, (code, size) in enumerate(zip(codes, sizes, strict=True), start=1)
}
_INT, _SIZE, _REAL = "<i4", "<i8", "<f8"


def parse(data: bytes) -> Msh:
    """Read the contents of a .msh file.

    Raises:
        ProblemError: The file is damaged, or holds a mesh that DOLFINx cannot use.
    """
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    sections = dict(_sections(data))
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise ProblemError(f"it has no ${name} section. Mesh the geometry and save it again.")
    header = re.match(rb"\s*(?:(2)(?:\.\d)?|4\.1)\s+([01])\s+8\s", sections["MeshFormat"])
    if not header:
        found = sections["MeshFormat"].split(b"\n")[0][:20].decode(errors="replace").strip()
        raise ProblemError(f"its format is {found!r}. Save it as MSH 4.1 or 2.2.")
    if "PartitionedEntities" in sections:
        raise ProblemError("it is partitioned. Save it whole: it is partitioned as it is read.")

    read = _version_2 if header[1] else _version_4
    labels, x, blocks = read(sections, binary=header[2] == b"1")
    names = re.findall(rb'(\d)\s+(\d+)\s+"(.+)"', sections.get("PhysicalNames", b""))
    return _join(labels, x, blocks, {(int(d), int(t)): _text(name) for d, t, name in names})


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, position = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := opening.search(data, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise ProblemError(f"it is cut short in ${name}. Copy or save it again.")
        yield name, data[match.end() : end]
        position = end + len(closing)


def _text(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:  # Gmsh passes on whatever bytes the .geo file had
        return name.decode("cp1252", errors="replace")


class _Numbers:
    """The numbers of a section, in turn. No count is believed until its data is seen."""

    def __init__(self, section: str, body: bytes, binary: bool) -> None:
        self.damaged = ProblemError(
            f"its ${section} section is damaged, or does not hold what it claims. Save it again."
        )
        self.binary = binary
        try:
            rest = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")
        except ValueError:
            raise self.damaged from None
        self.rest: NDArray[Any] = rest

    def take(self, dtype: str, count: int) -> NDArray[Any]:
        length = count * (np.dtype(dtype).itemsize if self.binary else 1)
        if not 0 <= length <= len(self.rest):
            raise self.damaged
        taken, self.rest = self.rest[:length], self.rest[length:]
        if self.binary:
            return taken.view(dtype)
        if dtype != _REAL and not np.all((np.abs(taken) < 2**53) & (taken == taken.round())):
            raise self.damaged
        return taken.astype(_REAL if dtype == _REAL else _SIZE)

    def one(self, dtype: str) -> int:
        return int(self.take(dtype, 1)[0])

    def finish(self) -> None:
        if len(self.rest.tobytes().strip() if self.binary else self.rest):
            raise self.damaged


def _kind(code: int) -> Kind:
    if code not in _KINDS:
        raise ProblemError(
            f"it has elements of Gmsh type {code}. Use lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of order 1 or 2, with Mesh.SecondOrderIncomplete = 0."
        )
    return _KINDS[code]


def _version_4(
    sections: dict[str, bytes], binary: bool
) -> tuple[Nodes, NDArray[np.float64], list[_Block]]:
    groups: dict[tuple[int, int], list[int]] = {}
    if "Entities" in sections:
        numbers = _Numbers("Entities", sections["Entities"], binary)
        for dim, count in enumerate(numbers.take(_SIZE, 4).tolist()):
            for _ in range(count):
                entity = numbers.one(_INT)
                numbers.take(_REAL, 6 if dim else 3)  # its bounding box
                groups[dim, entity] = abs(numbers.take(_INT, numbers.one(_SIZE))).tolist()
                numbers.take(_INT, numbers.one(_SIZE) if dim else 0)  # its boundary
        numbers.finish()

    labels, x = [np.empty(0, np.int64)], [np.empty((0, 3))]
    numbers = _Numbers("Nodes", sections["Nodes"], binary)
    count, total, _, _ = numbers.take(_SIZE, 4).tolist()
    for _ in range(count):
        dim, _, parametric = numbers.take(_INT, 3).tolist()
        size, width = numbers.one(_SIZE), 3 + (abs(dim) if parametric else 0)
        labels.append(numbers.take(_SIZE, size))
        x.append(numbers.take(_REAL, size * width).reshape(size, width)[:, :3])
    numbers.finish()
    if total != sum(map(len, labels)):
        raise numbers.damaged

    blocks = []
    numbers = _Numbers("Elements", sections["Elements"], binary)
    count, total, _, _ = numbers.take(_SIZE, 4).tolist()
    for _ in range(count):
        dim, entity, code = numbers.take(_INT, 3).tolist()
        kind, size = _kind(code), numbers.one(_SIZE)
        rows = numbers.take(_SIZE, size * (1 + kind.size)).reshape(size, 1 + kind.size)
        blocks.append(_Block(kind, groups.get((dim, entity), []), rows[:, 1:]))
    numbers.finish()
    if total != sum(len(block.nodes) for block in blocks):
        raise numbers.damaged
    return np.concatenate(labels), np.concatenate(x), blocks


def _version_2(
    sections: dict[str, bytes], binary: bool
) -> tuple[Nodes, NDArray[np.float64], list[_Block]]:
    def counted(section: str) -> tuple[int, _Numbers]:
        # The count is text even in a binary file.
        count, _, body = sections[section].lstrip().partition(b"\n")
        return _Numbers(section, count, False).one(_SIZE), _Numbers(section, body, binary)

    count, numbers = counted("Nodes")
    if binary:
        records = numbers.take(f"{_INT},(3,){_REAL}", count)
        labels, x = records["f0"], records["f1"]
    else:
        table = numbers.take(_REAL, 4 * count).reshape(count, 4)
        labels, x = table[:, 0], table[:, 1:]
    numbers.finish()

    count, numbers = counted("Elements")
    integers = iter(numbers.take(_INT, len(numbers.rest) // (4 if binary else 1)).tolist())
    elements: dict[tuple[Kind, int], list[list[int]]] = defaultdict(list)
    try:
        while count > 0:
            # Binary elements come in runs under one header; ASCII ones each have their own.
            first, second, tags = islice(integers, 3)
            kind, run, start = (_kind(first), second, 1) if binary else (_kind(second), 1, 0)
            if tags < 0:
                raise numbers.damaged
            for _ in range(run):
                row = [next(integers) for _ in range(start + tags + kind.size)]
                elements[kind, abs(row[start]) if tags else 0].append(row[-kind.size :])
                count -= 1
    except ProblemError:
        raise
    except (ValueError, StopIteration):
        raise numbers.damaged from None
    if count or next(integers, None) is not None:
        raise numbers.damaged
    return labels, x, [_Block(k, [g] if g else [], np.array(r)) for (k, g), r in elements.items()]


def _join(
    labels: Nodes, x: NDArray[np.float64], blocks: list[_Block], names: dict[tuple[int, int], str]
) -> Msh:
    """Collect the blocks into cells and groups, and number from 0 the nodes that cells use."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((block.kind.dim for block in blocks), default=0)
    if dim == 0:
        raise ProblemError("it has no cells. Mesh the geometry and save it again.")
    kinds = {block.kind for block in blocks}
    kind = next(k for k in kinds if k.dim == dim)
    if len(kinds) > len({k.dim for k in kinds}):
        found = ", ".join(f"{k.shape} of order {k.degree}" for k in sorted(kinds) if k.dim)
        raise ProblemError(f"it mixes types of cell ({found}). Mesh it with one type.")

    cells = np.concatenate([block.nodes for block in blocks if block.kind == kind])
    # Version 2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    used = np.unique(cells)
    _, found_at, _ = np.intersect1d(labels, used, return_indices=True)
    if len(found_at) < len(used) or not np.isfinite(x[found_at]).all():
        raise ProblemError("its cells use nodes that are missing or not finite. Save it again.")

    members = defaultdict(list)
    for block in blocks:
        for tag in block.groups:
            on_cells = np.isin(block.nodes, used).all(axis=1)
            members[block.kind.dim, tag].append(np.searchsorted(used, block.nodes[on_cells]))
    groups = {group: np.concatenate(rows) for group, rows in members.items()}
    return Msh(x[found_at], kind, np.searchsorted(used, cells), groups, names)
