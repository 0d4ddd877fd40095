"""Medit's meshes, as Mmg, FreeFEM and TetGen write them. An element's reference is its tag."""

import re
from pathlib import Path

import numpy as np

from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.data import KINDS, Contents, Indices, Kind, Points, positions, unsupported
from pdeopt.io.mesh.foreign.deck import damaged, lines_of, parsing
from pdeopt.io.mesh.foreign.sets import Sets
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
                if not mesh_text.are_whole(table := _table(body, kind.size + 1)):
                    raise ValueError("it holds numbers that are not integers")
                blocks.append((kind, table[:, :-1].astype(np.int64), table[:, -1].astype(np.int64)))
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


def _table(body: str, width: int) -> Points:
    numbers = mesh_text.numbers(body.encode())
    if len(numbers) != 1 + numbers[0] * width:
        raise ValueError(f"it claims {numbers[0]:g} rows of {width} in {len(numbers) - 1} numbers")
    return numbers[1:].reshape(-1, width)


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
