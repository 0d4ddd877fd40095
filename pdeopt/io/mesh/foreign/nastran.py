"""Nastran's bulk data: elements by their property, and the places of its supports and loads."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from pdeopt.io.mesh.data import KINDS, Contents, Indices, Kind, Points, positions, unsupported
from pdeopt.io.mesh.foreign.deck import damaged, lines_of, parsing
from pdeopt.io.mesh.foreign.nastran_cards import Card, cards_of, in_basic, listed, real
from pdeopt.io.mesh.foreign.sets import GMSH_HEXAHEDRON, Sets, entities_of

type _Elements = dict[int, tuple[Kind, list[int]]]

# The shape of each card, and the most nodes that it takes.
_ELEMENTS = {
    name: (shape, size)
    for shape, sizes in {
        "interval": {2: "CBAR CBEAM CROD CTUBE"},
        "triangle": {3: "CTRIA3 CTRIAR CPLSTN3 CPLSTS3", 6: "CTRIA6 CPLSTN6"},
        "quadrilateral": {
            4: "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4",
            8: "CQUAD8 CPLSTN8 CPLSTS8",
            9: "CQUAD CQUAD9",
        },
        "tetrahedron": {10: "CTETRA"},
        "hexahedron": {27: "CHEXA"},
    }.items()
    for size, names in sizes.items()
    for name in names.split()
}
# Only Gmsh writes a CHEXA with 27 nodes.
_TO_VTK = {20: [*range(12), *range(16, 20), *range(12, 16)], 27: GMSH_HEXAHEDRON}
# Other elements, and other cards that make sets or mark places.
_LEFT_OUT = re.compile(r"C(?!ORD).*|RB(E|AR).*|RROD|SET[12]?|BSURFS?|BCBODY|PLOAD[12]?|SPCD")
# Nastran has no names. HyperMesh, ANSA, Femap and Patran put those of properties into comments.
_PROPERTY_NAMES = [
    r'^\$HMNAME PROP\s+(?P<number>\d+)\s*"(?P<name>[^"]+)"',
    r"^\$ANSA_NAME_COMMENT;(?P<number>\d+);P\w+;(?P<name>[^;\n]+);",
    r"^\$ Femap.* Property (?P<number>\d+) : (?P<name>.+)",
    r"^\$ Elements and Element Properties for region : (?P<name>.+)\nP[A-Z]+[*,\s]+(?P<number>\d+)",
]


def read(path: Path) -> Contents:
    """Read the mesh of a deck.

    Raises:
        ProblemError: The file is damaged, or has prisms or pyramids.
    """
    lines, sets = lines_of(path, r"INCLUDE\s+([^$]+)"), Sets()
    begin = next((n for n, line in enumerate(lines) if re.match(r"(?i)\s*BEGIN\s+BULK", line)), -1)
    case_sets = (re.match(r"(?i)\s*(SET\s+\d+)\s*=", line) for line in lines[: begin + 1])
    cards: dict[str, list[Card]] = defaultdict(list)
    for card in cards_of(lines[begin + 1 :]):
        cards[card[0]].append(card)
    if cards.keys() & {"CPENTA", "CPYRAM", "CPYRA"}:
        raise unsupported("prisms or pyramids")
    left_out = [name for name in cards if name not in _ELEMENTS and _LEFT_OUT.fullmatch(name)]
    sets.leave_out("cards", [*left_out, *(match[1] for match in case_sets if match)])

    with parsing("one of its GRID or CORD2 cards"):
        labels, x = _grid_points(cards)
    elements = _add_elements(sets, cards, _property_names(lines))
    for name in ("SPC", "SPC1", "FORCE", "MOMENT", "SET3", "PLOAD4"):
        for card in cards[name]:
            with parsing(f"its card {name} {card[1]}"):
                _add_place(sets, card, labels, elements)
    return sets.contents(labels, x)


def _grid_points(cards: dict[str, list[Card]]) -> tuple[Indices, Points]:
    systems = {int(card[1]): card for kind in "RCS" for card in cards[f"CORD2{kind}"]}
    default = next((card[2] for card in cards["GRDSET"]), "") or "0"
    grids = cards["GRID"]
    x = np.array([real(text) for card in grids for text in (card[3], card[4], card[5])])
    x = x.reshape(-1, 3)
    for system, rows in positions(np.array([c[2] or default for c in grids], np.int64)).items():
        x[rows] = in_basic(x[rows], system, systems)
    return np.array([card[1] for card in grids], np.int64), x


def _property_names(lines: list[str]) -> dict[int, str]:
    """Only a name that tells its property from the others."""
    text = "\n".join(lines)
    matches = (m for pattern in _PROPERTY_NAMES for m in re.finditer(pattern, text, re.MULTILINE))
    names = {int(match["number"]): match["name"].strip() for match in matches}
    return {n: name for n, name in names.items() if list(names.values()).count(name) == 1}


def _add_elements(sets: Sets, cards: dict[str, list[Card]], names: dict[int, str]) -> _Elements:
    """Gives each element by its number."""
    elements: _Elements = {}
    blocks: dict[tuple[Kind, int], list[list[int]]] = defaultdict(list)
    for card in (card for name in list(cards) if name in _ELEMENTS for card in cards[name]):
        shape, most = _ELEMENTS[card[0]]
        fields = card[3:] if most > 9 else card[3 : 3 + most]  # Only a solid ends with its nodes.
        try:
            nodes = [int(text) for text in fields if text not in ("", "0")]
            number, tag = int(card[1]), int(card[2] or 0)
        except ValueError as error:
            raise damaged(f"its card {card[0]} {card[1]}", error) from None
        kind = KINDS.get((shape, len(nodes)))
        if not kind or kind.degree > 2 or kind.size > most:
            raise unsupported(f"a {card[0]} with {len(nodes)} nodes, the element {number}")
        nodes = [nodes[i] for i in _TO_VTK[kind.size]] if kind.size in _TO_VTK else nodes
        elements[number] = kind, nodes
        blocks[kind, tag].append(nodes)
    sets.numbers = {name: number for number, name in names.items()}
    for (kind, tag), rows in blocks.items():
        with parsing(f"an element of its property {tag}"):
            sets.add_elements(kind, block := np.array(rows, np.int64))
        if tag:
            sets.add_members(names.get(tag, tag), [(kind, block)])
    return elements


def _add_place(sets: Sets, card: Card, labels: Indices, elements: _Elements) -> None:
    """A support, a load or a set goes by its card and its number, as "SPC 1"."""
    name = f"{card[0].rstrip('134')} {int(card[1])}"

    def add_elements(ranges: Iterable[range]) -> None:
        numbers = (n for r in ranges for n in (r if len(r) < len(elements) else elements) if n in r)
        found = (elements[number] for number in numbers if number in elements)
        sets.add_members(name, ((kind, np.array([nodes])) for kind, nodes in found))

    def add_nodes(ranges: Iterable[range]) -> None:
        for r in ranges:
            sets.add_nodes(
                name, r if len(r) == 1 else labels[(r.start <= labels) & (labels < r.stop)]
            )

    match card:
        case ["SPC", _, first, _, _, *rest]:
            add_nodes(listed([first, *rest[:1]]))
        case ["FORCE" | "MOMENT", _, node, *_]:
            add_nodes(listed([node]))
        case ["SPC1", _, _, *nodes] | ["SET3", _, "GRID", *nodes]:
            add_nodes(listed(nodes))
        case ["SET3", _, "ELEM", *numbers]:
            add_elements(listed(numbers))
        case ["PLOAD4", _, number, _, _, _, _, corner, other, *_] if corner.isdigit():
            kind, own = elements[int(number)]
            face, rows = entities_of(kind, np.array([own]), 2)
            # The other node is across a hexahedron's face, and off a tetrahedron's.
            has_other = (rows == int(other)).any(axis=1) == (face.size == 4)
            sets.add_members(name, [(face, rows[(rows == int(corner)).any(axis=1) & has_other])])
        case ["PLOAD4", _, first, *rest]:
            add_elements(listed([first, *rest[4:6]]))
        case _:
            sets.add_members(name, [])
