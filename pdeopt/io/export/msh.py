"""A mesh with its groups as text in Gmsh's MSH 4.1.

The format puts elements into geometric entities, and those into groups. So the elements that are
in the same groups make one entity.
"""

import re
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import gmsh_order
from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Indices, Kind, Points, classified, positions
from pdeopt.io.mesh.msh import CODES, STAND_INS
from pdeopt.io.mesh.sides import entity_kind, right_handed, with_all_nodes
from pdeopt.io.mesh.whole import WholeMesh

_CODE_OF = {kind: code for code, kind in CODES.items()}
_LONGEST_NAME = 250  # bytes: Gmsh reads no longer line


class _Entity(NamedTuple):
    """Elements in the same groups, with their nodes in DOLFINx's order."""

    kind: Kind
    number: int
    tags: list[int]
    nodes: Indices


def as_msh(mesh: WholeMesh) -> str:
    """The text of the file, from which every coordinate is read back to the bit.

    Raises:
        ProblemError: A group has a name that the format cannot hold.
    """
    mesh, stand_ins = _with_positive_tags(right_handed(mesh))
    x = np.pad(mesh.x, [(0, 0), (0, 3 - mesh.x.shape[1])])
    entities = [entity for dim in range(mesh.kind.dim + 1) for entity in _entities(mesh, dim)]
    sections = {
        "MeshFormat": "4.1 0 8\n",
        "PhysicalNames": _names(mesh.names),
        "Entities": _entity_section(entities, x),
        "Nodes": _node_section(entities[-1], x),
        "Elements": "".join(_element_section(entities)),
        STAND_INS: "".join(stand_ins),
    }
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items() if body)


def _with_positive_tags(mesh: WholeMesh) -> tuple[WholeMesh, list[str]]:
    """The mesh with every cell in a group, and the lines that tell `read_mesh` what stands in.

    Gmsh takes no tag below 1, and neither it nor DOLFINx keeps a cell that is in no group.
    """
    taken, dim = {group.tag for group in mesh.members}, mesh.kind.dim
    spare = (tag for tag in count(1) if tag not in taken)
    new = {g: g if g.tag > 0 else Group(g.dim, next(spare)) for g in sorted(mesh.members)}
    members = {new[group]: mesh.members[group] for group in new}
    names = {new[group]: name for group, name in mesh.names.items() if group in new}
    lines = [f"{g.dim} {new[g].tag} {g.tag}\n" for g in new if new[g] != g]

    is_left = np.ones(len(mesh.cells), dtype=bool)
    for cells in (cells for group, cells in members.items() if group.dim == dim):
        is_left[cells] = False
    if is_left.any():
        members[rest := Group(dim, next(spare))] = np.flatnonzero(is_left)
        lines.append(f"{dim} {rest.tag} none\n")
    return WholeMesh(mesh.x, mesh.cells, mesh.shape, mesh.degree, members, names), lines


def _entities(mesh: WholeMesh, dim: int) -> Iterator[_Entity]:
    groups = {g: [m.reshape(len(m), -1)] for g, m in mesh.members.items() if g.dim == dim}
    if not groups:
        return
    members, class_of, classes = classified(groups)
    is_cell = dim == mesh.kind.dim
    nodes = mesh.cells[members[:, 0]] if is_cell else with_all_nodes(mesh, dim, members)
    # A geometric point is a single node.
    sets = positions(class_of).values() if dim else np.arange(len(nodes))[:, None]
    kind = entity_kind(mesh.kind, dim)
    for number, rows in enumerate(sorted(sets, key=lambda rows: rows[0]), 1):
        tags = [group.tag for group in groups if class_of[rows[0]] in classes[group]]
        yield _Entity(kind, number, tags, nodes[rows])


def _names(names: dict[Group, str]) -> str:
    for name in names.values():
        if re.search(r'["\0\n\r]', name) or len(name.encode(errors="replace")) > _LONGEST_NAME:
            raise ProblemError(
                f"Gmsh's format cannot hold the name {name!r}. Give the group a name of at most "
                f"{_LONGEST_NAME} bytes, without double quotes or line breaks."
            )
    lines = [f'{group.dim} {group.tag} "{name}"\n' for group, name in names.items()]
    return f"{len(lines)}\n{''.join(lines)}" if lines else ""


def _entity_section(entities: list[_Entity], x: Points) -> str:
    lines = [np.bincount([entity.kind.dim for entity in entities], minlength=4).tolist()]
    for kind, number, tags, nodes in entities:
        low, high = (extreme(x[nodes], axis=(0, 1)).tolist() for extreme in (np.min, np.max))
        rest = [*high, len(tags), *tags, 0] if kind.dim else [len(tags), *tags]
        lines.append([number, *low, *rest])
    return "".join(" ".join(map(repr, line)) + "\n" for line in lines)


def _node_section(holder: _Entity, x: Points) -> str:
    """One entity holds all the nodes, so that every reader keeps their order."""
    header = f"1 {len(x)} 1 {len(x)}\n{holder.kind.dim} {holder.number} 0 {len(x)}\n"
    return header + _table(np.arange(1, len(x) + 1)[:, None]) + _table(x)


def _element_section(entities: list[_Entity]) -> Iterator[str]:
    total, last = sum(len(entity.nodes) for entity in entities), 0
    yield f"{len(entities)} {total} 1 {total}\n"
    for kind, number, _, nodes in entities:
        yield f"{kind.dim} {number} {_CODE_OF[kind]} {len(nodes)}\n"
        order = np.argsort(gmsh_order(kind.shape, kind.size)) if kind.dim else [0]
        numbers = np.arange(last, last := last + len(nodes))
        yield _table(np.column_stack([numbers, nodes[:, order]]) + 1)


def _table(rows: NDArray[Any]) -> str:
    """`repr` gives the fewest digits that tell a number from its neighbours."""
    line = " ".join(["%r"] * rows.shape[1]) + "\n"
    chunks = np.array_split(rows, len(rows) // 100_000 + 1)
    return "".join(line * len(chunk) % tuple(chunk.ravel().tolist()) for chunk in chunks)
