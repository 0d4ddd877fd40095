"""When a moving boundary needs a new mesh, and that mesh. All of it is serial."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from pdeopt.fem.part import Group
from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Points
from pdeopt.io.mesh.remeshing import remeshed
from pdeopt.io.mesh.remeshing.simplices import faces, measures
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array
from pdeopt.shape.boundary import Boundary, Hinges, Roles
from pdeopt.shape.deburring import deburred

# The turn from facet to facet in degrees, on a rough mesh and on a final one. A polygon's stress is
# infinite at each re-entrant vertex, and at 4° a higher degree already finds some 3% more there.
_TURN, _FINAL_TURN = {2: 8.0, 3: 30.0}, {2: 3.0, 3: 30.0}
_SIMPLE = 4 * np.pi  # With limits at points, an outline that turns less in all gets half of each.
_LEEWAY = 4 / 3  # A notch may fold by so many times the turn.
_FLOOR = {2: 1 / 32, 3: 1 / 2}  # The share of the size down to which edges shorten for a turn.
_POOR = {2: 0.45, 3: 0.2}  # A cell of lower quality calls for a new mesh,
_KEPT = 0.6  # once it has only this share of its first quality.
_COARSE = 2.0  # So does a turn of this many times the wanted one,
_STRETCHED = 2.5  # and a free facet whose side has grown or shrunk by this factor.


@dataclass(frozen=True)
class SizedMesh:
    """A mesh, and what it has been made for.

    Attributes:
        mesh: The mesh.
        sizes: At each node, the length that edges are to have where the boundary is straight.
        most_turn: The fold in a notch beyond which it cannot be trusted with a limit at a point,
            in radians. None if it is a rough one, whose notches may grow sharp for the next.
    """

    mesh: WholeMesh
    sizes: Array
    most_turn: float | None = None

    @classmethod
    def of(cls, mesh: WholeMesh, size: float | None, like: WholeMesh | None = None) -> Self:
        """With one size, or else with the sizes of its own cells or of another mesh's."""
        if size is not None:
            return cls(mesh, np.full(len(mesh.x), float(size)))
        source = like or mesh
        edges = source.cells[:, source.kind.topology[1]].reshape(-1, 2)
        lengths, nodes = measures(source.x, edges).repeat(2), np.unique(edges)
        means = np.bincount(edges.ravel(), lengths)[nodes] / np.bincount(edges.ravel())[nodes]
        return cls(mesh, _carried(source.x[nodes], means, mesh.x))

    @property
    def volume(self) -> float:
        """That of all cells."""
        return float(measures(self.mesh.x, self.mesh.cells).sum())

    def moved_to(self, x: Points) -> Self:
        """The sizes travel with the nodes."""
        return replace(self, mesh=replace(self.mesh, x=x))

    def renewed(self, roles: Roles, *, has_points: bool, is_final: bool) -> Self:
        """A well shaped mesh of the same body. For limits at points, it rounds sharp notches."""
        mesh, dim = self.mesh, self.mesh.kind.dim
        turn, rounded = (_FINAL_TURN if is_final else _TURN)[dim], {}
        boundary, floor = Boundary(mesh, roles), _FLOOR[dim]
        if dim == 3:
            mesh = replace(mesh, x=deburred(boundary, mesh.x))
        elif has_points:
            hinges = Hinges.of(mesh.x, boundary.facets)
            turn /= 1 + (abs(hinges.folds[boundary.is_smooth]).sum() < _SIMPLE)
            floor = float(np.radians(turn)) / 4  # That resolves radii of a quarter of the size.
            is_own = (boundary.is_free & boundary.is_outer)[hinges.pairs].all(axis=1)
            if (is_notch := is_own & ~boundary.is_smooth & (hinges.folds > 0)).any():
                spare = Group(1, max((group.tag for group in mesh.members), default=0) + 1)
                rounded[spare] = boundary.facets[np.unique(hinges.pairs[is_notch])]
        new = remeshed(
            replace(mesh, members=mesh.members | rounded),
            self.sizes,
            kept=roles.fixed,
            faceted=roles.sliding,
            smooth=rounded,
            turn=turn,
            floor=floor,
        )
        new = replace(new, members={group: new.members[group] for group in mesh.members})
        most_turn = _LEEWAY * float(np.radians(turn)) if is_final or dim == 3 else None
        return type(self)(new, _carried(mesh.x, self.sizes, new.x), most_turn)

    def least_quality(self, boundary: Boundary) -> Array:
        """That below which each cell is worn."""
        return np.minimum(_POOR[boundary.dim], _KEPT * cell_quality(self.mesh.x[boundary.cells]))

    def is_worn(self, boundary: Boundary, x: Points) -> bool:
        """Whether the nodes have moved so far that the mesh no longer serves."""
        dim, both = boundary.dim, (self.mesh.x, x)
        before, turns = (
            abs(Hinges.of(each, boundary.facets).folds[boundary.is_smooth]) for each in both
        )
        edges = faces(boundary.facets[boundary.is_free], 2)[0]
        stretches = measures(x, edges) / measures(self.mesh.x, edges)
        return bool(
            (cell_quality(x[boundary.cells]) < self.least_quality(boundary)).any()
            or (turns > _COARSE * np.maximum(np.radians(_TURN[dim]), before)).any()
            or (abs(np.log(stretches)) > np.log(_STRETCHED)).any()
        )

    def described(self) -> dict[str, Any]:
        """What to store of it."""
        mesh, groups = self.mesh, sorted(self.mesh.members)
        return {
            "nodes": mesh.x,
            "cells": mesh.cells,
            "sizes": self.sizes,
            "most_turn": self.most_turn,
            "groups": [[*group, mesh.names.get(group)] for group in groups],
            **{f"members.{n}": mesh.members[group] for n, group in enumerate(groups)},
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """The reverse."""
        names = {Group(dim, tag): name for dim, tag, name in stored["groups"]}
        members = {group: stored[f"members.{n}"] for n, group in enumerate(names)}
        shape = {3: "triangle", 4: "tetrahedron"}[stored["cells"].shape[1]]
        names = {group: name for group, name in names.items() if name is not None}
        mesh = WholeMesh(stored["nodes"], stored["cells"], shape, 1, members, names)
        return cls(mesh, stored["sizes"], stored["most_turn"])


def _carried(old: Points, values: Array, new: Points) -> Array:
    return values[KDTree(old).query(new)[1]]
