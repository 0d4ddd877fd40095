"""Gmsh's MSH format, versions 2.2 and 4.1, ASCII and binary.

Gmsh itself is kept out of this. It runs a file it does not recognise as a script, reads the options
file beside a mesh, trusts the counts in a header, shares one session with the user, and needs
OpenGL libraries that a cluster may lack.
"""

import re
from collections import defaultdict
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import gmsh_order
from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.data import (
    KINDS,
    Block,
    Contents,
    Indices,
    Kind,
    Points,
    positions,
    unsupported,
)

CODES = {
    code: KINDS[shape, size]
    for shape, sizes in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3, 26: 4},
        "triangle": {2: 3, 9: 6, 21: 10},
        "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
        "tetrahedron": {4: 4, 11: 10, 29: 20},
        "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64},
    }.items()
    for code, size in sizes.items()
}
STAND_INS = "PdeoptTags"
"""The section in which `write_mesh` lists a dimension, a tag, and what it stands for, or "none"."""

_INT, _SIZE, _REAL = "i4", "i8", "f8"
_MESH_SECTIONS = ("Entities", "Nodes", "ParametricNodes", "Elements")


class _Encoding(NamedTuple):
    """How a file holds numbers: as text, or as the machine that wrote it does."""

    binary: bool = False
    byte_order: Literal["<", ">"] = "<"
    size_t: str = _SIZE


def parse(data: bytes) -> Contents:
    """Read the contents of a .msh file.

    Raises:
        ProblemError: The file is damaged, or of a form that is not read.
    """
    sections = _sections(mesh_text.plain(data))
    nodes = "ParametricNodes" if "ParametricNodes" in sections else "Nodes"
    for name in ("MeshFormat", nodes, "Elements"):
        if name not in sections:
            raise ProblemError(
                f"it has no ${name} section. It is cut short, or was saved before it was meshed."
            )
    version, encoding = _header(sections["MeshFormat"])
    if "PartitionedEntities" in sections:
        raise ProblemError("it is partitioned. Save it whole: it is partitioned as it is read.")

    labels, x, blocks = (_version_4 if version == 4.1 else _version_2)(sections, encoding)
    contents = Contents(labels, x, blocks, _names(sections.get("PhysicalNames", b"")), gmsh_order)
    return _with_true_tags(contents, sections.get(STAND_INS, b""))


def _with_true_tags(contents: Contents, stand_ins: bytes) -> Contents:
    lines = re.findall(rb"(\d)\s+(\d{1,10})\s+(-?\d{1,10}|none)", stand_ins)
    meant = {(int(dim), int(tag)): [] if n == b"none" else [int(n)] for dim, tag, n in lines}

    def true(dim: int, *tags: int) -> list[int]:
        return [number for tag in tags for number in meant.get((dim, tag), [tag])]

    return contents._replace(
        blocks=[b._replace(tags=true(b.kind.dim, *b.tags)) for b in contents.blocks],
        names={Group(g.dim, tag): name for g, name in contents.names.items() for tag in true(*g)},
    )


def _header(body: bytes) -> tuple[float, _Encoding]:
    """The version, which is a number in any spelling, and the encoding."""
    line, _, one = body.lstrip().partition(b"\n")
    try:
        version, binary, size = map(float, line.split())
    except ValueError:
        raise ProblemError("its $MeshFormat section is damaged. Save it again.") from None
    if not (2 <= version < 3 or version == 4.1):
        raise ProblemError(f"its format is MSH {version:g}. Save it as MSH 4.1 or 2.2.")
    if binary == 0:  # The size of a number means nothing in text.
        return version, _Encoding()
    # That size is a real's in version 2, and a count's in version 4.
    size_t = {8.0: _SIZE, 4.0: "u4" if version == 4.1 else None}.get(size)
    if binary != 1 or not size_t or one[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
        raise ProblemError("its $MeshFormat section is damaged. Save it again, as ASCII.")
    return version, _Encoding(True, "<" if one[0] else ">", size_t)


def _names(body: bytes) -> dict[Group, str]:
    """Other programs than Gmsh pad names to a fixed width, or leave out the quotes."""
    lines = re.findall(rb'(?m)^[ \t]*(\d)[ \t]+-?(\d{1,10})\s+?[ \t]*(?:"(.*)"|([^\d\s].*))', body)
    # Gmsh passes on whatever bytes the .geo file had.
    return {
        Group(int(dim), int(tag)): name
        for dim, tag, quoted, bare in lines
        if (name := mesh_text.decode((quoted or bare).rstrip(b"\0")).strip())
    }


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := opening.search(data, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if name.startswith("End"):
            raise ProblemError(f"it is damaged: ${name} closes no section. Save it again.")
        if end < 0:
            raise ProblemError(f"it is cut short in ${name}. Copy or save it again.")
        body = data[match.end() : end]
        # Gmsh may repeat the mesh before each view that it appends.
        if name in _MESH_SECTIONS and sections.get(name, body) != body:
            raise ProblemError(f"it has two ${name} sections. Save one mesh to a file.")
        if name == "PhysicalNames":  # Each section adds to those before.
            body = sections.get(name, b"") + body
        sections[name], position = body, end + len(closing)
    return sections


class _Numbers:
    """The numbers of a section, in turn. No count is believed until its data is seen."""

    def __init__(self, section: str, body: bytes, encoding: _Encoding) -> None:
        self.damaged = ProblemError(
            f"its ${section} section is damaged, or does not hold what it claims. Save it again."
        )
        self.binary, self.byte_order, self.size_t = encoding
        try:
            rest = np.frombuffer(body, np.uint8) if self.binary else mesh_text.numbers(body)
        except ValueError:
            raise self.damaged from None
        self.rest: NDArray[Any] = rest

    def take(self, dtype: str, count: int) -> NDArray[Any]:
        stored = np.dtype(self.size_t if dtype == _SIZE else dtype).newbyteorder(self.byte_order)
        length = count * (stored.itemsize if self.binary else 1)
        if not 0 <= length <= len(self.rest):
            raise self.damaged
        taken, self.rest = self.rest[:length], self.rest[length:]
        if self.binary:
            return taken.view(stored).astype(dtype, copy=False)
        if dtype != _REAL and not mesh_text.are_whole(taken):
            raise self.damaged
        return taken if dtype == _REAL else taken.astype(_SIZE)

    def one(self, dtype: str) -> int:
        return int(self.take(dtype, 1)[0])

    def finish(self) -> None:
        if len(self.rest.tobytes().strip() if self.binary else self.rest):
            raise self.damaged


def _kind(code: int) -> Kind:
    if code not in CODES:
        wedge = code in (6, 7, 13, 14, 18, 19)
        raise unsupported("prisms or pyramids" if wedge else f"elements of Gmsh type {code}")
    return CODES[code]


def _version_4(
    sections: dict[str, bytes], encoding: _Encoding
) -> tuple[Indices, Points, list[Block]]:
    groups: dict[tuple[int, int], list[int]] = {}
    if "Entities" in sections:
        numbers = _Numbers("Entities", sections["Entities"], encoding)
        for dim, count in enumerate(numbers.take(_SIZE, 4).tolist()):
            for _ in range(count):
                entity = numbers.one(_INT)
                numbers.take(_REAL, 6 if dim else 3)  # its bounding box
                groups[dim, entity] = abs(numbers.take(_INT, numbers.one(_SIZE))).tolist()
                numbers.take(_INT, numbers.one(_SIZE) if dim else 0)  # its boundary
        numbers.finish()

    labels, x = [np.empty(0, np.int64)], [np.empty((0, 3))]
    numbers = _Numbers("Nodes", sections.get("Nodes", b""), encoding)
    count, total, _, _ = numbers.take(_SIZE, 4).tolist()
    for _ in range(count):
        dim, _, parametric = numbers.take(_INT, 3).tolist()
        size, width = numbers.one(_SIZE), 3 + (dim % 4 if parametric else 0)
        labels.append(numbers.take(_SIZE, size))
        x.append(numbers.take(_REAL, size * width).reshape(size, width)[:, :3])
    numbers.finish()
    if total != sum(map(len, labels)):
        raise numbers.damaged

    blocks = []
    numbers = _Numbers("Elements", sections["Elements"], encoding)
    count, total, _, _ = numbers.take(_SIZE, 4).tolist()
    for _ in range(count):
        dim, entity, code = numbers.take(_INT, 3).tolist()
        kind, size = _kind(code), numbers.one(_SIZE)
        if kind.dim != dim:
            raise numbers.damaged
        rows = numbers.take(_SIZE, size * (1 + kind.size)).reshape(size, 1 + kind.size)
        blocks.append(Block(kind, groups.get((dim, entity), []), rows[:, 1:]))
    numbers.finish()
    if total != sum(len(block.nodes) for block in blocks):
        raise numbers.damaged
    return np.concatenate(labels), np.concatenate(x), blocks


def _version_2(
    sections: dict[str, bytes], encoding: _Encoding
) -> tuple[Indices, Points, list[Block]]:
    def counted(section: str) -> tuple[int, _Numbers]:
        # The count is text even in a binary file.
        count, _, body = sections[section].lstrip().partition(b"\n")
        return _Numbers(section, count, _Encoding()).one(_SIZE), _Numbers(section, body, encoding)

    if "ParametricNodes" in sections:
        labels, x = _parametric_nodes_2(*counted("ParametricNodes"))
    else:
        labels, x = _nodes_2(*counted("Nodes"))
    return labels, x, _elements_2(*counted("Elements"))


def _nodes_2(count: int, numbers: _Numbers) -> tuple[Indices, Points]:
    if numbers.binary:
        records = numbers.take(f"{_INT},(3,){_REAL}", count)
        labels, x = records["f0"], records["f1"]
    else:
        table = numbers.take(_REAL, 4 * count).reshape(count, 4)
        labels, x = table[:, 0], table[:, 1:]
        if not mesh_text.are_whole(labels):
            raise numbers.damaged
    numbers.finish()
    return labels.astype(np.int64), x


def _parametric_nodes_2(count: int, numbers: _Numbers) -> tuple[Indices, Points]:
    labels, x = [], []
    for _ in range(count):
        labels.append(numbers.one(_INT))
        x.append(numbers.take(_REAL, 3))
        dim, _ = numbers.take(_INT, 2).tolist()
        numbers.take(_REAL, dim % 3)  # its place on a curve or a surface
    numbers.finish()
    return np.array(labels, np.int64), np.reshape(x, (-1, 3))


def _elements_2(count: int, numbers: _Numbers) -> list[Block]:
    binary = numbers.binary
    rest = numbers.take(_INT, len(numbers.rest) // (4 if binary else 1))
    found: dict[tuple[Kind, int], list[Indices]] = defaultdict(list)
    while len(rest) >= 3:
        # Binary elements come in runs under one header; ASCII ones each have their own.
        first, second, tags = rest[:3].tolist()
        kind, run, start = (_kind(first), second, 1) if binary else (_kind(second), 1, 0)
        width = start + tags + kind.size
        if tags < 0 or run < 0 or 3 + run * width > len(rest):
            raise numbers.damaged
        records = mesh_text.alike(rest, 3 + run * width, slice(0 if binary else 1, 3))
        rest, count = rest[records.size :], count - run * len(records)
        rows = records[:, 3:].reshape(-1, width).astype(np.int64, copy=False)
        groups = abs(rows[:, start]) if tags else np.zeros(len(rows), np.int64)
        for tag, members in positions(groups).items():
            found[kind, tag].append(rows[members, -kind.size :])
    if count or len(rest):
        raise numbers.damaged
    return [Block(k, [tag] if tag else [], np.concatenate(r)) for (k, tag), r in found.items()]
