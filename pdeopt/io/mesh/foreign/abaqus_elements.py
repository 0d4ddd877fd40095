"""The elements of Abaqus and CalculiX: their types, the order of their nodes, and their faces."""

import re

import numpy as np

from pdeopt.io.mesh.data import KINDS, Indices, Kind, unsupported
from pdeopt.io.mesh.foreign.sets import outer_facets, side

# The group is the number of nodes. What follows it tells the formulation, which no mesh has.
_FAMILIES = {
    1: re.compile(r"(?:T[23]D|R2D|RB[23]D|DC1D|AC1D)(\d)"),
    2: re.compile(r"(?:CPS|CPEG?|[AD]?CG?AX|(?:[AD]C|COH)2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)"),
    3: re.compile(r"(?:(?:[AD]?C|COH|EC|F)3D|SC|CSS)(\d+)"),
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_FACES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]
    ],
}  # fmt: skip


def kind_of(name: str) -> Kind | None:
    """The kind of a type of element, or None for such as springs and masses."""
    if beam := _BEAM.match(name):
        return KINDS["interval", 3 if beam[1] == "2" else 2]
    for dim, family in _FAMILIES.items():
        if match := family.match(name):
            kinds = [k for k in KINDS.values() if (k.dim, k.size) == (dim, int(match[1]))]
            if usual := [kind for kind in kinds if kind.degree < 3]:
                return usual[0]
            wedges = dim == 3 and int(match[1]) in (5, 6, 13, 15)
            raise unsupported(f"{'prisms or pyramids' if wedges else 'elements'} of type {name}")
    return None


def is_shell(name: str) -> bool:
    """Whether a type's surface is the element itself, unless a face is named."""
    return bool(re.match(r"(?:SF)?M3D|R3D|D?S\d|STRI", name))


def rows_of(kind: Kind, lines: list[list[str]]) -> tuple[Indices, Indices]:
    """The labels of elements, and their nodes in VTK's order. One may take several lines."""
    rows: list[list[str]] = []
    row: list[str] = []
    for fields in lines:
        row += filter(None, fields)
        # A beam may have one more node, which orients its section.
        if len(row) > kind.size + 1 + (kind.dim == 1):
            break
        if len(row) > kind.size:
            rows.append(row[: kind.size + 1])
            row = []
    if row:
        raise ValueError(f"the element {row[0]} does not have {kind.size} nodes")
    table = np.array(rows, np.int64).reshape(-1, kind.size + 1)
    return table[:, 0], table[:, 1:][:, _TO_VTK.get((kind.shape, kind.size), slice(None))]


def faces(kind: Kind, elements: Indices, label: str, others: Indices) -> tuple[Kind, Indices]:
    """The faces that a surface's label means. With none, those that none of the others share."""
    if label in ("SPOS", "SNEG") or (not label and kind.dim == 1):
        return kind, elements
    if not label:
        facet, outer = outer_facets(kind, others)
        own = {frozenset(row) for row in outer_facets(kind, elements)[1].tolist()}
        return facet, outer[[frozenset(row) in own for row in outer.tolist()]]
    number = re.fullmatch(r"(?:S|E|END)([1-6])", label)
    if not number or int(number[1]) > len(_FACES[kind.shape]):
        raise ValueError(f"a {kind.shape} has no face {label}")
    return side(elements[:, _FACES[kind.shape][int(number[1]) - 1]])
