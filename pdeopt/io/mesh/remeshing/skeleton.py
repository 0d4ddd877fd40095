"""What a new mesh must follow in an old one: its boundary, its interfaces and its groups."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Indices, Points, keys_of
from pdeopt.io.mesh.remeshing.mmg import Labelled
from pdeopt.io.mesh.remeshing.simplices import faces, facing_out, found, marks, right_handed, sides
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Mask


class Skeleton:
    """The facets that bound a mesh of simplices or its groups of cells, or are in a group.

    Attributes:
        x: The nodes.
        cells: The cells, right-handed.
        facets: Those facets, each facing out of its first cell.
        neighbours: The two cells at each facet. On the boundary they are the same.
        points: The nodes in groups of points.
    """

    def __init__(self, mesh: WholeMesh) -> None:
        self._mesh, self.x, self.dim = mesh, mesh.x, mesh.kind.dim
        self.cells = right_handed(mesh.x, mesh.cells)
        self._classes: dict[int, tuple[list[Group], Mask]] = {}
        self.cell_labels = self.labels(self.cells)
        self.points = self.members(0)[:, 0]

        facets, of_cells = faces(self.cells, self.dim)
        pairs, counts = sides(of_cells)
        is_held = (counts == 1) | (np.ptp(self.cell_labels[pairs], axis=1) > 0)
        is_held[found(self.members(self.dim - 1), facets)] = True
        if self.dim == 3:  # Mmg keeps an edge only on a surface, so one in the bulk is given one.
            edges, of_facets = faces(facets, 2)
            loose = np.setdiff1d(found(self.members(1), edges), of_facets[is_held])
            is_held[sides(of_facets)[0][loose, 0]] = True
        self.neighbours = pairs[is_held]
        self.facets = facing_out(self.x, facets[is_held], self.cells[self.neighbours[:, 0]])
        self.facet_labels = self.labels(self.facets)

    @property
    def is_outer(self) -> Mask:
        """Whether each facet lies on the boundary."""
        return self.neighbours[:, 0] == self.neighbours[:, 1]

    @property
    def roles(self) -> Indices:
        """A number for each facet, equal for those in the same groups and between the same ones."""
        beside = np.sort(self.cell_labels[self.neighbours], axis=1)
        traits = np.column_stack([self.facet_labels, beside, self.is_outer])
        return np.unique(traits, axis=0, return_inverse=True)[1].ravel()

    def members(self, dim: int, among: Collection[Group] | None = None) -> Indices:
        """The entities in all or some of the groups of one dimension below the cells'."""
        members = self._mesh.members
        chosen = [members[g] for g in (members if among is None else among) if g.dim == dim]
        return np.vstack([np.empty((0, dim + 1), np.int64), *chosen])

    def covered(self, groups: Collection[Group]) -> Mask:
        """Whether each facet is in one of these groups, or on the outline of one of cells."""
        mask = found(self.facets, self.members(self.dim - 1, groups)) >= 0
        for group in groups:
            if group.dim == self.dim:
                first, second = np.isin(self.neighbours, self._mesh.members[group]).T
                mask |= (first != second) | (first & self.is_outer)
        return mask

    def labels(self, rows: Indices) -> Indices:
        """A number from 1 for each entity, equal for those in the same groups.

        `rebuilt` reads the labels that were last given in each dimension.
        """
        dim = rows.shape[1] - 1
        groups = [group for group in self._mesh.members if group.dim == dim]
        table = np.zeros((len(rows) + 1, len(groups) + 1), dtype=bool)
        table[1:, -1] = True  # Label 0 is left for what Mmg adds.
        for column, group in enumerate(groups):
            own = self._mesh.members[group]
            table[1:, column] = marks(len(rows), own) if dim == self.dim else found(rows, own) >= 0
        classes, labels = np.unique(table, axis=0, return_inverse=True)
        self._classes[dim] = groups, classes
        return labels.ravel()[1:]

    def rebuilt(self, x: Points, simplices: Labelled) -> WholeMesh:
        """The mesh of these labelled simplices, with the groups of the old one."""
        members = {}
        for dim, (groups, classes) in self._classes.items():
            # Mmg lists an edge within one region once from each side.
            once = np.sort(np.unique(keys_of(simplices[dim][:, :-1]), return_index=True)[1])
            rows, labels = simplices[dim][once, :-1], simplices[dim][once, -1]
            for column, group in enumerate(groups):
                is_member = np.isin(labels, np.flatnonzero(classes[:, column]))
                members[group] = np.flatnonzero(is_member) if dim == self.dim else rows[is_member]
        for group, rows in self._mesh.members.items():
            if group.dim == 0:
                nearest = [np.linalg.norm(x - at, axis=1).argmin() for at in self.x[rows[:, 0]]]
                members[group] = np.array(nearest, np.int64)[:, None]
            if len(rows) and not len(members[group]):
                name = self._mesh.names.get(group, group.tag)
                raise ProblemError(f"Mmg lost the group {name!r}. Try a smaller size.")
        return replace(self._mesh, x=x, cells=simplices[self.dim][:, :-1], members=members)
