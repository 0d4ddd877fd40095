"""Turning a file's sets of elements, of faces and of nodes into groups."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.backend.fenicsx.mesh_input import vtk_order
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import (
    KINDS,
    Block,
    Contents,
    Indices,
    Kind,
    Points,
    complete_kind,
    keys_of,
    positions,
)
from pdeopt.io.mesh.sides import entity_kind

type Key = str | int
"""A set's name, or its number if it has no name."""

GMSH_HEXAHEDRON = [
    *range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26
]  # fmt: skip
"""Its nodes in VTK's order. Gmsh keeps its own order where a format has no such element."""


class Sets:
    """Elements, as rows of node labels in VTK's order, and the sets that they are in.

    Attributes:
        numbers: The number that the file gives to a named set. Other names get spare ones.
        warnings: Each goes on from "In the file, ".
    """

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.warnings: list[str] = []
        self._elements: list[tuple[Kind, Indices]] = []
        self._members: dict[Key, list[tuple[Kind, Indices]]] = {}
        self._nodes: dict[Key, list[Indices]] = {}

    def add_elements(self, kind: Kind, nodes: Indices, tags: Indices | None = None) -> None:
        """Add elements to the mesh, and each to the set with the number of its tag."""
        self._elements.append((kind, nodes))
        for tag, rows in positions(tags).items() if tags is not None else ():
            self.add_members(tag, [(kind, nodes[rows])])

    def add_members(self, key: Key, members: Iterable[tuple[Kind, Indices]]) -> None:
        """Put elements, or sides of elements, into a set."""
        self._members.setdefault(key, []).extend(each for each in members if len(each[1]))

    def add_nodes(self, key: Key, labels: ArrayLike) -> None:
        """Put nodes into a set. It also stands for the facets, or else the edges, between them."""
        self._members.setdefault(key, [])
        self._nodes.setdefault(key, []).append(np.asarray(labels, np.int64))

    def leave_out(self, what: str, names: Iterable[str]) -> None:
        """Warn of what the file holds and the mesh will not, if there is any."""
        if listed := ", ".join(dict.fromkeys(names)):
            self.warnings.append(f"these {what} are left out: {listed}.")

    def contents(self, labels: Indices, x: Points) -> Contents:
        """The mesh on these nodes. A name has the same number in every dimension."""
        entities = list(self._entities()) if self._nodes else []
        for key, nodes in self._nodes.items():
            self.add_members(key, list(self._covered(key, np.concatenate(nodes), entities)))
        empty = (repr(key) for key, members in self._members.items() if not members)
        self.leave_out("sets hold no element and no vertex of the mesh, and", empty)

        taken = {key for key in self._members if isinstance(key, int)} | {*self.numbers.values()}
        spare = count(max(taken, default=0) + 1)
        blocks = [Block(kind, [], nodes) for kind, nodes in self._elements]
        names: dict[Group, str] = {}
        for key, members in self._members.items():
            tag = key if isinstance(key, int) else self.numbers.get(key) or next(spare)
            blocks += [Block(kind, [tag], nodes) for kind, nodes in members]
            if isinstance(key, str):
                names |= {Group(kind.dim, tag): key for kind, _ in members}
        return Contents(labels, x, blocks, names, vtk_order, tuple(self.warnings))

    def _entities(self) -> Iterator[tuple[Kind, Indices]]:
        """The cells' boundary facets, and then all their entities from facets down to vertices."""
        kind = max((k for k, _ in self._elements), key=lambda k: k.dim, default=KINDS["point", 1])
        if kind.dim == 0:
            return
        cells = np.concatenate([nodes for each, nodes in self._elements if each == kind])
        yield outer_facets(kind, cells)
        yield from (entities_of(kind, cells, dim) for dim in reversed(range(kind.dim)))

    def _covered(
        self, key: Key, labels: Indices, entities: Sequence[tuple[Kind, Indices]]
    ) -> Iterator[tuple[Kind, Indices]]:
        """A node set's vertices, and the first of the other kinds of entities that it covers.

        Only the vertices join a surface of the same name, or elements whose nodes the set lists.
        """
        if not entities:
            return
        *larger, (point, vertices) = entities
        yield point, np.intersect1d(vertices, labels)[:, None]
        members = self._members[key]
        if any(kind.dim == larger[0][0].dim for kind, _ in members):
            return
        if members and all(np.isin(rows[:, : k.corners], labels).all() for k, rows in members):
            return
        for kind, rows in larger:
            if (is_covered := np.isin(rows, labels).all(axis=1)).any():
                yield kind, rows[is_covered]
                return


def entities_of(kind: Kind, elements: Indices, dim: int) -> tuple[Kind, Indices]:
    """The vertices of each entity of each element."""
    linear = complete_kind(kind.shape, 1)
    corners = elements[:, vtk_order(kind.shape, kind.corners)]
    entity = entity_kind(linear, dim)
    return entity, corners[:, kind.topology[dim]].reshape(-1, entity.size)


def outer_facets(kind: Kind, elements: Indices) -> tuple[Kind, Indices]:
    """The vertices of the facets that only one of the elements has."""
    facet, rows = entities_of(kind, elements, kind.dim - 1)
    dense = np.unique(rows, return_inverse=True)[1].reshape(rows.shape)
    _, first, counts = np.unique(keys_of(dense), return_index=True, return_counts=True)
    return facet, rows[first[counts == 1]]


def side(corners: Indices) -> tuple[Kind, Indices]:
    """Sides of elements, given by their corners."""
    shape = ("point", "interval", "triangle", "quadrilateral")[corners.shape[1] - 1]
    return KINDS[shape, corners.shape[1]], corners
