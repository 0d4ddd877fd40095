"""The elements of a mesh file, checked and put in the form that DOLFINx takes.

DOLFINx trusts its input: bad cells crash it, or fail on one rank while the others wait. So all that
can be wrong is found here, on one rank, before it sees them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import INDEX_LIMIT
from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.geometry import flattened, near, unjoined

type Indices = NDArray[np.int64]
type Points = NDArray[np.float64]
type Ordering = Callable[[str, int], Sequence[int]]


class Kind(NamedTuple):
    """A type of element, and its number of nodes."""

    shape: str
    degree: int
    size: int

    @property
    def topology(self) -> list[list[list[int]]]:
        """The corners of each of its entities, by dimension."""
        return basix.topology(basix.CellType[self.shape]) if self.size > 1 else [[[0]]]

    @property
    def dim(self) -> int:
        """Its dimension."""
        return len(self.topology) - 1

    @property
    def corners(self) -> int:
        """How many corners it has. They are its first nodes in every format."""
        return len(self.topology[0])


KINDS = {
    (shape, size): Kind(shape, degree, size)
    for shape, degrees in {
        "point": {1: 0},
        "interval": {2: 1, 3: 2, 4: 3},
        "triangle": {3: 1, 6: 2, 10: 3},
        "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
        "tetrahedron": {4: 1, 10: 2, 20: 3},
        "hexahedron": {8: 1, 20: 2, 27: 2, 64: 3},
    }.items()
    for size, degree in degrees.items()
}


def complete_kind(shape: str, degree: int) -> Kind:
    """The Lagrange element of this shape and degree. Raises KeyError if it is not in `KINDS`."""
    return {(kind.shape, kind.degree): kind for kind in sorted(KINDS.values())}[shape, degree]


class Block(NamedTuple):
    """Elements of one kind in the same groups, as a row of node labels each."""

    kind: Kind
    tags: list[int]
    nodes: Indices


class Contents(NamedTuple):
    """What a file holds, in its own numbering and its own order of an element's nodes."""

    labels: Indices
    x: Points
    blocks: list[Block]
    names: dict[Group, str]
    ordering: Ordering
    warnings: tuple[str, ...] = ()  # Each goes on from "In the file, ".


class Tagged(NamedTuple):
    """The grouped entities of one dimension. Those in the same groups share a class."""

    corners: Indices
    class_of: NDArray[np.int32]
    classes: dict[Group, list[int]]


class MeshData(NamedTuple):
    """Distinct, complete Lagrange cells, as rows of indices into `x` in DOLFINx's order."""

    x: Points
    kind: Kind
    cells: Indices
    tagged: dict[int, Tagged]
    names: dict[Group, str]
    warnings: list[str]

    def without_rows(self) -> "MeshData":
        """What the other ranks start from: the same widths and groups, with nothing in them."""
        tagged = {
            dim: Tagged(corners[:0], class_of[:0], classes)
            for dim, (corners, class_of, classes) in self.tagged.items()
        }
        return self._replace(x=self.x[:0], cells=self.cells[:0], tagged=tagged)


def unsupported(elements: str) -> ProblemError:
    """The error for a type of element that is not in `KINDS`."""
    return ProblemError(
        f"it has {elements}. Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, "
        "of order 1 or 2."
    )


def positions(values: NDArray[np.integer]) -> dict[int, Indices]:
    """Where each distinct value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def assemble(contents: Contents, gdim: int | None = None) -> MeshData:
    """Take the elements of the highest dimension as cells, and drop the nodes they do not use.

    Raises:
        ProblemError: The elements do not make a mesh that DOLFINx can use.
    """
    blocks = _indexed([block for block in contents.blocks if len(block.nodes)], contents.labels)
    kind = _cell_kind({block.kind for block in blocks})
    cells = np.concatenate([block.nodes for block in blocks if block.kind == kind])
    # MSH 2.2, and whatever is converted from it, repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(keys_of(cells[:, : kind.corners]), return_index=True)[1])]

    used = np.zeros(len(contents.x), dtype=bool)
    used[cells] = True
    renumbered = np.where(used, used.cumsum() - 1, -1)
    x = contents.x[used]
    if not (np.abs(x) < 1e100).all():  # beyond this, a volume overflows
        raise ProblemError("its cells use nodes that are not finite. Save it again.")
    x, flatness = flattened(x, kind.dim, gdim)

    # The nodes that a serendipity cell lacks come last in every order.
    full = complete_kind(kind.shape, kind.degree)
    order = contents.ordering(kind.shape, full.size)[: kind.size]
    cells = renumbered[cells[:, order]]
    _check_cells(x, cells)
    seams = unjoined(x, cells[:, : kind.corners], kind.topology[-2], is_boundary(x, kind, cells))
    if kind != full:
        x, cells = _completed(x, kind, cells)
    if kind.degree > 1:
        _check_curved(x, full, cells)
    if max(cells.size, 3 * len(x)) >= INDEX_LIMIT:
        raise ProblemError(
            f"its {len(cells):,} cells are too many for the 32-bit indices of one rank. "
            "Read a coarser mesh, and refine it with dolfinx.mesh.refine."
        )

    tagged, strays = _grouped(blocks, renumbered, kind, cells)
    warnings = [*contents.warnings, *flatness, *seams]
    warnings += [
        f"{count:,} of the elements of the group {contents.names.get(group, group.tag)!r} are no "
        "part of any cell, and are left out. In Gmsh, embed them in the body, and put all of it "
        "in a group."
        for group, count in sorted(strays.items())
    ]
    return MeshData(x, full, cells, tagged, contents.names, warnings)


def _indexed(blocks: list[Block], labels: Indices) -> list[Block]:
    """The blocks with each node's position in place of its label, which may be any number."""
    order = np.argsort(labels)
    ordered = labels[order]
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise ProblemError(f"it has two nodes numbered {repeated[0]}. Save it again.")
    if blocks and not len(labels):
        raise ProblemError("its nodes are missing. Save it again.")
    gapless = bool(blocks) and int(ordered[-1]) - int(ordered[0]) == len(labels) - 1

    def find(nodes: Indices) -> Indices:
        at = nodes - ordered[0] if gapless else np.searchsorted(ordered, nodes)
        if (missing := nodes[ordered.take(at, mode="clip") != nodes]).size:
            raise ProblemError(f"an element uses node {missing[0]}, which is missing.")
        return order[at]

    return [block._replace(nodes=find(block.nodes)) for block in blocks]


def _cell_kind(kinds: set[Kind]) -> Kind:
    dim = max((kind.dim for kind in kinds), default=0)
    if dim == 0:
        raise ProblemError("it has no cells. Mesh the geometry and save it again.")
    highest = sorted(kind for kind in kinds if kind.dim == dim)
    if len(highest) > 1:
        found = ", ".join(f"{kind.shape} with {kind.size} nodes" for kind in highest)
        raise ProblemError(f"it mixes types of cell ({found}). Mesh it with one type.")
    return highest[0]


def keys_of(rows: Indices) -> Indices:
    """A number for each row, equal for rows with the same nodes. Far faster than sorting rows."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _check_cells(x: Points, cells: Indices) -> None:
    if (collapsed := (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1)).any():
        where = near(x[cells[collapsed.argmax()]])
        raise ProblemError(f"the cell {where} uses a node twice. Mesh it without collapsed cells.")


def is_boundary(x: Points, kind: Kind, cells: Indices) -> NDArray[np.bool_]:
    """For each side of each cell, whether no other cell has it. In a solid, only one other may."""
    sides = kind.topology[-2]
    facets = cells[:, sides].reshape(-1, len(sides[0]))
    order = np.argsort(keys := keys_of(facets))
    ordered = keys[order]
    crowded = order[2:][ordered[2:] == ordered[:-2]]
    if crowded.size and x.shape[1] == kind.dim:  # shells and trusses may branch
        raise ProblemError(
            f"three cells share the facet {near(x[facets[crowded[0]]])}, so they overlap. "
            "In Gmsh, join overlapping shapes with BooleanFragments."
        )
    is_alone, is_paired = np.ones(len(facets), dtype=bool), ordered[1:] == ordered[:-1]
    is_alone[order[1:][is_paired]] = is_alone[order[:-1][is_paired]] = False
    return is_alone.reshape(len(cells), -1)


def _check_curved(x: Points, kind: Kind, cells: Indices) -> None:
    """Each node belongs to one vertex, edge, face or cell, and all neighbours agree on which."""
    shape, variant = basix.CellType[kind.shape], basix.LagrangeVariant.equispaced
    layout = basix.create_element(basix.ElementFamily.P, shape, kind.degree, variant).entity_dofs
    taken = np.zeros(len(x), dtype=bool)
    for corners, columns in zip(kind.topology, layout, strict=True):
        if not columns[0]:
            continue
        keys = keys_of(cells[:, corners].reshape(-1, len(corners[0])))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        nodes = np.sort(cells[:, columns].reshape(len(keys), -1))
        uses = taken + np.bincount(nodes[first].ravel(), minlength=len(x))
        if (wrong := ((nodes != nodes[first[which]]) | (uses[nodes] > 1)).any(axis=1)).any():
            raise ProblemError(
                f"the cell {near(x[cells[wrong.argmax() // len(corners)]])} and its neighbour "
                "do not share the nodes along their sides. Mesh it again."
            )
        taken = uses > 0


def _completed(x: Points, kind: Kind, cells: Indices) -> tuple[Points, Indices]:
    """Give serendipity cells the middles of their faces and bodies. No cell changes its shape."""
    topology, columns = kind.topology, [cells]
    for dim in range(2, kind.dim + 1):
        corners = cells[:, topology[dim]].reshape(-1, 2**dim)
        edges = [
            [kind.corners + i for i, edge in enumerate(topology[1]) if set(edge) <= set(entity)]
            for entity in topology[dim]
        ]
        middles = cells[:, edges].reshape(len(corners), -1)
        _, first, which = np.unique(keys_of(corners), return_index=True, return_inverse=True)
        columns.append(len(x) + which.reshape(len(cells), -1))
        # At the centre, the shape functions are -1/4 for a corner, and 1/2 or 1/4 for an edge.
        centres = x[middles[first]].sum(axis=1) / 2 ** (dim - 1) - x[corners[first]].sum(axis=1) / 4
        x = np.concatenate([x, centres])
    return x, np.hstack(columns)


def _grouped(
    blocks: list[Block], renumbered: Indices, kind: Kind, cells: Indices
) -> tuple[dict[int, Tagged], dict[Group, int]]:
    members: dict[int, dict[Group, list[Indices]]] = defaultdict(lambda: defaultdict(list))
    strays: Counter[Group] = Counter()
    for shape in {block.kind.shape for block in blocks if block.tags}:
        grouped = [block for block in blocks if block.tags and block.kind.shape == shape]
        dim, width = grouped[0].kind.dim, grouped[0].kind.corners
        corners = renumbered[np.concatenate([block.nodes[:, :width] for block in grouped])]
        fits, start = _on_cells(corners, dim, kind, cells), 0
        for block in grouped:
            rows = slice(start, start := start + len(block.nodes))
            for group in (Group(dim, tag) for tag in block.tags):
                strays[group] += int((~fits[rows]).sum())
                if fits[rows].any():
                    members[dim][group].append(corners[rows][fits[rows]])
    return {dim: classified(members[dim]) for dim in sorted(members)}, +strays


def _on_cells(corners: Indices, dim: int, kind: Kind, cells: Indices) -> NDArray[np.bool_]:
    """Which of these elements are entities of the cells. A node of no cell is given as -1."""
    fits = (corners >= 0).all(axis=1)
    if dim == kind.dim:
        return fits
    if corners.shape[1] != len(kind.topology[dim][0]):
        return np.zeros_like(fits)
    touched = np.isin(cells[:, : kind.corners], corners)
    entities = [cells[touched[:, entity].all(axis=1)][:, entity] for entity in kind.topology[dim]]
    keys = keys_of(np.concatenate([corners + 1, *(rows + 1 for rows in entities)]))
    return np.isin(keys[: len(corners)], keys[len(corners) :])


def classified(groups: dict[Group, list[Indices]]) -> Tagged:
    """Sort entities by the groups they are in, so that one search of the mesh finds them all."""
    corners = np.concatenate([rows for blocks in groups.values() for rows in blocks])
    _, first, entities = np.unique(keys_of(corners), return_index=True, return_inverse=True)
    ends = np.cumsum([sum(map(len, blocks)) for blocks in groups.values()])
    members = dict(zip(groups, np.split(entities, ends[:-1]), strict=True))

    class_of, count = np.zeros(len(first), dtype=np.int32), 1
    for group, indices in members.items():
        if abs(group.tag) >= 2**31:
            raise ProblemError(f"its tag {group.tag} does not fit in 32 bits. Renumber the group.")
        met, which = np.unique(class_of[indices], return_inverse=True)
        class_of[indices] = count + which
        count += len(met)
    classes = {group: np.unique(class_of[indices]).tolist() for group, indices in members.items()}
    return Tagged(corners[first], class_of, classes)
