"""Medit's meshes, as Mmg, FreeFEM and TetGen write them. An element's reference is its tag."""

import re
from pathlib import Path

import numpy as np

from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.data import KINDS, Contents, Indices, Kind, Points, positions, unsupported
from pdeopt.io.mesh.foreign.deck import damaged, lines_of, parsing
from pdeopt.io.mesh.foreign.sets import GMSH_HEXAHEDRON, Sets
from pdeopt.io.mesh.foreign.through_meshio import decoded

_KEYWORDS = {
    keyword: KINDS[shape, size]
    for shape, sizes in {
        "interval": {"edges": 2, "edgesp2": 3},
        "triangle": {"triangles": 3, "trianglesp2": 6},
        "quadrilateral": {"quadrilaterals": 4, "quadrilateralsq2": 9},
        "tetrahedron": {"tetrahedra": 4, "tetrahedrap2": 10},
        "hexahedron": {"hexahedra": 8, "hexaedra": 8},
    }.items()
    for keyword, size in sizes.items()
}
# Gmsh writes these numbers of nodes under the keyword of the first order.
_CURVED = {KINDS["quadrilateral", 4]: (8, 9), KINDS["hexahedron", 8]: (20, 27)}
_OTHER_ELEMENTS = re.compile(r"prisms.*|pyramids.*|pentahedra|poly.*|[a-z]+[pq]\d")


def read_text(path: Path) -> Contents:
    """Read a .mesh file.

    Raises:
        ProblemError: The file is damaged, or has elements that DOLFINx cannot use.
    """
    text = "\n".join(line.partition("#")[0] for line in lines_of(path)).lower()
    _, *parts = re.split(r"(?<!\S)(?!nan|inf)([a-z]\w+)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    dim, vertices, blocks = 3, np.empty((0, 4)), []
    for keyword, body in sections:
        with parsing(f"its section {keyword!r}"):
            if keyword == "dimension":
                dim = int(body)
            elif keyword == "vertices":
                vertices = _table(body, dim + 1)
            elif kind := _KEYWORDS.get(keyword):
                blocks.append(_elements(kind, body))
            elif _OTHER_ELEMENTS.fullmatch(keyword) and body.split() != ["0"]:
                raise unsupported(keyword)
    if not mesh_text.are_whole(vertices[:, -1]):
        raise damaged("its section 'vertices'", "a reference is no integer")
    return _contents(Sets(), vertices[:, :-1], vertices[:, -1].astype(np.int64), blocks)


def read_binary(path: Path) -> Contents:
    """Read a .meshb file.

    Raises:
        ProblemError: As for text, or meshio is missing.
    """
    sets = Sets()
    mesh, runs, sets.warnings = decoded("medit", ".meshb", path.read_bytes())
    references = mesh.cell_data["medit:ref"]
    blocks = [(k, nodes + 1, tags) for (k, nodes), tags in zip(runs, references, strict=True)]
    return _contents(sets, mesh.points.astype(np.float64), mesh.point_data["medit:ref"], blocks)


def _elements(kind: Kind, body: str) -> tuple[Kind, Indices, Indices]:
    """A section's true kind, its nodes in VTK's order, and its references."""
    table = _table(body, *(size + 1 for size in (kind.size, *_CURVED.get(kind, ()))))
    if not mesh_text.are_whole(table):
        raise ValueError("it holds numbers that are not integers")
    nodes, references = table[:, :-1].astype(np.int64), table[:, -1].astype(np.int64)
    kind = KINDS[kind.shape, nodes.shape[1]]
    if kind.shape == "hexahedron":
        nodes = nodes[:, GMSH_HEXAHEDRON[: kind.size]]
    return kind, nodes, references


def _table(body: str, *widths: int) -> Points:
    """The rows after their count, of the first width that fits it."""
    numbers = mesh_text.numbers(body.encode())
    for width in widths:
        if len(numbers) == 1 + numbers[0] * width:
            return numbers[1:].reshape(-1, width)
    raise ValueError(f"it claims {numbers[0]:g} rows of {widths[0]} in {len(numbers) - 1} numbers")


def _contents(
    sets: Sets, x: Points, references: Indices, blocks: list[tuple[Kind, Indices, Indices]]
) -> Contents:
    """The references of the vertices mark the boundary only where no elements do."""
    for kind, nodes, tags in blocks:
        sets.add_elements(kind, nodes, tags)
    if len({kind.dim for kind, nodes, _ in blocks if len(nodes)}) == 1:
        marked = positions(references)
        for tag in marked.keys() - {0} if len(marked) > 1 else ():
            sets.add_nodes(tag, marked[tag] + 1)
    return sets.contents(np.arange(1, len(x) + 1), x)
