"""Where on a mesh a support or a load acts: in words, and as something to draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.backend.fenicsx.meshes import (
    boundary_facets,
    cell_entities,
    geometry_nodes,
    local_count,
    owned_cells,
    owned_entities,
)
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Group
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array, Indices, Mask


@dataclass(frozen=True)
class Place:
    """Some entities of a mesh.

    Attributes:
        group: The name of the group that they make up, if they do.
        words: That name, or else a description by coordinates.
        outlines: On rank 0, their corners by entity, in order around each. A body has its faces.
    """

    group: str | None
    words: str
    outlines: Array


class Places:
    """The entities of a mesh whose nodes lie at `x`. A set of them is a mask over the local ones.

    All methods are collective.
    """

    def __init__(self, mesh: Mesh, x: Array) -> None:
        self.mesh, self.x, self.comm, self.dim = mesh, x, mesh.comm, mesh.topology.dim
        self.labels = labels_of(mesh)
        self.extent = self.bounding_box(x)

    def mask(self, dim: int, entities: Indices) -> Mask:
        """The set of these entities."""
        chosen = np.zeros(local_count(self.mesh, dim), dtype=bool)
        chosen[entities] = True
        return chosen

    def owned(self, dim: int) -> Mask:
        """Those that this rank owns."""
        is_cell = dim == self.dim
        return self.mask(dim, owned_cells(self.mesh) if is_cell else owned_entities(self.mesh, dim))

    def boundary(self) -> Mask:
        """The owned facets on the boundary."""
        return self.mask(self.dim - 1, boundary_facets(self.mesh))

    def members(self, group: Group) -> Mask:
        """The owned entities of a group."""
        return self.mask(group.dim, self.labels.members[group]) & self.owned(group.dim)

    def count(self, chosen: Mask) -> int:
        """On all ranks."""
        return int(self.comm.allreduce(int(chosen.sum())))

    def of_cells(self, dim: int) -> Indices:
        """A row for each local cell, with its entities."""
        if dim == self.dim:
            return np.arange(local_count(self.mesh, dim))[:, None]
        return cell_entities(self.mesh, dim)

    def rows(self, dim: int, by_cell: Indices, columns: Sequence[Sequence[int]]) -> Indices:
        """A row for each local entity, from a table that has one for each cell.

        Args:
            dim: That of the entities.
            by_cell: The table.
            columns: Those of each entity of the reference cell.
        """
        width = max(map(len, columns))  # A prism's triangles repeat a column.
        padded = np.array([np.resize(each, width) for each in columns], dtype=int)
        table = np.zeros((local_count(self.mesh, dim), width), dtype=by_cell.dtype)
        table[self.of_cells(dim)] = by_cell[:, padded]
        return table

    def corners(self, dim: int, chosen: Mask) -> Array:
        """The coordinates of some entities by entity and corner, in Basix's order."""
        vertices = basix.topology(self.mesh.basix_cell())[dim]
        return self.x[self.rows(dim, geometry_nodes(self.mesh), vertices)[chosen]]

    def place(self, dim: int, chosen: Mask) -> Place:
        """That of some owned entities."""
        group = self.name_of(dim, chosen)
        if dim == self.dim and not self.count(chosen != self.owned(dim)):
            return Place(group, group or "the whole mesh", np.zeros((0, 1, 3)))
        corners = self.corners(dim, chosen)
        if dim == self.dim - 1 and not self.count(chosen != self.boundary()):
            words = "the whole boundary"
        else:
            words = self._in_coordinates(corners.reshape(-1, 3))
        if dim == 3:
            faces = self.of_cells(2)[chosen].ravel()
            corners = self.corners(2, np.bincount(faces, minlength=local_count(self.mesh, 2)) == 1)
        around = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
        return Place(group, group or words, collected(self.comm, around))

    def name_of(self, dim: int, chosen: Mask) -> str | None:
        """That of a group that consists of these owned entities."""
        for group, name in self.labels.names.items():
            if group.dim == dim and not self.count(self.members(group) != chosen):
                return name
        return None

    def bounding_box(self, points: Array) -> Array:
        """The least and the greatest of each coordinate, in two rows."""
        ends = self.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
        box = np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])
        return box[:, : self.mesh.geometry.dim]

    def _in_coordinates(self, points: Array) -> str:
        """Such as "x = 0, y from 0 to 1"."""
        box, noise = self.bounding_box(points), 1e-9 * np.ptp(self.extent, axis=0).max()
        box[abs(box) < noise] = 0.0
        return ", ".join(
            f"{axis} = {low:.4g}" if high - low <= noise else f"{axis} from {low:.4g} to {high:.4g}"
            for axis, low, high in zip("xyz", *box, strict=False)
        )
