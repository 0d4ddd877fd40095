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

import os
# The turn from facet to facet in degrees, and the share of the size that edges shorten to for it.
_TURN = {2: float(os.environ.get("TURN", 4.0)), 3: 30.0}
_FLOOR = {2: np.radians(_TURN[2]), 3: 0.5}
_POOR = {2: 0.45, 3: 0.2}  # A cell of lower quality calls for a new mesh,
_KEPT = 0.6  # once it has only this share of its first quality.
_COARSE = 1.5  # So does a turn of this many times the wanted one,
_STRETCHED = 2.5  # and a free facet whose side has grown or shrunk by this factor.


@dataclass(frozen=True)
class SizedMesh:
    """A mesh with the length that its edges are meant to have where the boundary is straight."""

    mesh: WholeMesh
    sizes: Array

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

    def moved_to(self, x: Points) -> Self:
        """The sizes travel with the nodes."""
        return replace(self, mesh=replace(self.mesh, x=x))

    def renewed(self, roles: Roles, *, rounds_notches: bool) -> Self:
        """A well shaped mesh of the same body."""
        mesh, dim = self.mesh, self.mesh.kind.dim
        rounded = Group(dim - 1, max((group.tag for group in mesh.members), default=0) + 1)
        if rounds_notches and len(facets := _notched(mesh, roles)):
            mesh = replace(mesh, members=mesh.members | {rounded: facets})
        new = remeshed(
            mesh,
            self.sizes,
            kept=roles.fixed,
            faceted=roles.sliding,
            smooth=[rounded] * (rounded in mesh.members),
            turn=_TURN[dim],
            floor=_FLOOR[dim],
        )
        new = replace(new, members={group: new.members[group] for group in self.mesh.members})
        return type(self)(new, _carried(mesh.x, self.sizes, new.x))

    def is_rough(self, boundary: Boundary, *, rounds_notches: bool) -> bool:
        """Whether the free boundary of a first mesh turns too fast for its facets."""
        hinges = Hinges.of(self.mesh.x, boundary.facets)
        is_curve = boundary.is_smooth | (rounds_notches & _is_notch(boundary, hinges))
        return bool((abs(hinges.folds[is_curve]) > 2 * np.radians(_TURN[boundary.dim])).any())

    def is_worn(self, boundary: Boundary, x: Points) -> bool:
        """Whether the nodes have moved so far that the mesh no longer serves."""
        dim, both = boundary.dim, (self.mesh.x, x)
        first, quality = (cell_quality(each[boundary.cells]) for each in both)
        before, turns = (
            abs(Hinges.of(each, boundary.facets).folds[boundary.is_smooth]) for each in both
        )
        edges = faces(boundary.facets[boundary.is_free], 2)[0]
        stretches = measures(x, edges) / measures(self.mesh.x, edges)
        if os.environ.get("DBG"): print("    worn", (quality < np.minimum(_POOR[dim], _KEPT * first)).sum(), (turns > _COARSE * np.maximum(np.radians(_TURN[dim]), before)).sum(), (abs(np.log(stretches)) > np.log(_STRETCHED)).sum(), "turn", np.degrees(turns.max()).round(1))
        return bool(
            (quality < np.minimum(_POOR[dim], _KEPT * first)).any()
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
        return cls(mesh, stored["sizes"])


def _carried(old: Points, values: Array, new: Points) -> Array:
    return values[KDTree(old).query(new)[1]]


def _is_notch(boundary: Boundary, hinges: Hinges) -> np.ndarray:
    """The re-entrant corners between free edges of a plane body."""
    is_own = (boundary.is_free & boundary.is_outer)[hinges.pairs].all(axis=1)
    return is_own & ~boundary.is_smooth & (hinges.folds > 0) & (boundary.dim == 2)


def _notched(mesh: WholeMesh, roles: Roles) -> np.ndarray:
    boundary = Boundary(mesh, roles)
    hinges = Hinges.of(mesh.x, boundary.facets)
    return boundary.facets[np.unique(hinges.pairs[_is_notch(boundary, hinges)])]
