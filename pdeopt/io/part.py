"""A mesh with its groups of cells and facets, by name."""

import unicodedata
from collections.abc import Mapping
from itertools import chain, count
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError

type Entities = NDArray[np.int32]


class Group(NamedTuple):
    """A physical group: the dimension of its entities, and the number that tags them."""

    dim: int
    tag: int


class Part:
    """A mesh and its groups, as `read_mesh` gives them.

    Every method takes a group's name or its number, and none is collective.

    Attributes:
        mesh: The DOLFINx mesh, with ghost cells across shared facets.
        cell_tags: The tags of the cells; empty if the file has none. An entity has only one tag, so
            those in several groups get a new number. The methods below allow for that.
        facet_tags: The tags of the facets, likewise.
        groups: The dimension and tag of each named group.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, members: Mapping[Group, Entities], names: Mapping[Group, str]
    ) -> None:
        self.mesh = mesh
        self._dim = dim = mesh.topology.dim
        self._members = {
            g: members[g] for g in sorted(members) if mesh.comm.allreduce(len(members[g]))
        }
        self._names = {g: _canonical(names[g]) for g in self._members if g in names}
        self._empty = {_canonical(name) for g, name in names.items() if g not in self._members}
        self.groups = {name: group for group, name in self._names.items()}

        mesh.topology.create_connectivity(dim - 1, dim)
        self._tags: dict[Group, tuple[int, ...]] = {}
        self.cell_tags = self._tag(dim, "cell_tags")
        self.facet_tags = self._tag(dim - 1, "facet_tags")
        sides = mesh.topology.index_map(dim - 1)
        is_outer = np.zeros(sides.size_local + sides.num_ghosts, dtype=bool)
        is_outer[dolfinx.mesh.exterior_facet_indices(mesh.topology)] = True
        self._on_boundary = {
            group
            for group, facets in self._members.items()
            if group.dim == dim - 1 and mesh.comm.allreduce(int(is_outer[facets].any()))
        }

    def dx(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of cells, or of all cells."""
        return self._measure("dx", self.cell_tags, group)

    def ds(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of boundary facets, or of the whole boundary."""
        if group is not None and self._find(group, self._dim - 1) not in self._on_boundary:
            raise ProblemError(f"The group {group!r} lies inside the mesh: use dS, not ds.")
        return self._measure("ds", self.facet_tags, group)

    def dS(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of interior facets, or of all of them."""
        return self._measure("dS", self.facet_tags, group)

    def cells(self, group: str | int) -> Entities:
        """This rank's cells in a group, ghosts included."""
        return self.entities(group, self._dim)

    def facets(self, group: str | int) -> Entities:
        """This rank's facets in a group, ghosts included."""
        return self.entities(group, self._dim - 1)

    def entities(self, group: str | int, dim: int) -> Entities:
        """This rank's entities in a group of any dimension, such as a point support."""
        return self._members[self._find(group, dim)].copy()

    def _measure(
        self, kind: str, tags: dolfinx.mesh.MeshTags, group: str | int | None
    ) -> ufl.Measure:
        measure = ufl.Measure(kind, domain=self.mesh, subdomain_data=tags)
        if group is None:
            return measure
        values = self._tags[self._find(group, tags.dim)]
        return measure(values if len(values) > 1 else values[0])

    def _find(self, key: str | int, dim: int) -> Group:
        key = _canonical(key) if isinstance(key, str) else key
        matches = [g for g in self._members if key in (g.tag, self._names.get(g, g.tag))]
        if len(found := [group for group in matches if group.dim == dim]) > 1:
            tags = " and ".join(str(group.tag) for group in found)
            raise ProblemError(f"The groups {tags} are each named {key!r}. Use their numbers.")
        if found:
            return found[0]
        known = ", ".join(map(self._describe, self._members)) or "none"
        message = f"The mesh has no group {key!r} of {self._noun(dim)}. Its groups: {known}."
        if matches and matches[0].dim == self._dim < self.mesh.geometry.dim:
            message += " Gmsh saves only what is in a physical group: is the body itself in one?"
        elif not matches and key in self._empty:
            message += (
                " The file has that name, but puts no part of the cells in it. Either it lies off"
                " the cells, or Gmsh saved MSH 2.2 with Mesh.SaveAll, which drops the groups."
            )
        raise ProblemError(message)

    def _describe(self, group: Group) -> str:
        return f"{self._names.get(group, group.tag)!r} ({self._noun(group.dim)})"

    def _noun(self, dim: int) -> str:
        nouns = {0: "points", 1: "edges"} | {self._dim - 1: "facets", self._dim: "cells"}
        return nouns.get(dim, f"dimension {dim}")

    def _tag(self, dim: int, name: str) -> dolfinx.mesh.MeshTags:
        """Tag the entities of one dimension, with a new number for each overlap of groups.

        A form takes one set of tags for all its integrals, so groups cannot each have their own.
        """
        groups = [group for group in self._members if group.dim == dim]
        entities = self.mesh.topology.index_map(dim)
        # Each group splits the classes that it meets; class 0 is in no group.
        classes: list[tuple[Group, ...]] = [()]
        class_of = np.zeros(entities.size_local + entities.num_ghosts, dtype=np.intp)
        for group in groups:
            before = class_of[self._members[group]]
            met = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(before))))
            class_of[self._members[group]] = len(classes) + np.searchsorted(met, before)
            classes += [(*classes[c], group) for c in met]

        # A form takes no negative tag, so such a group gets a new number too.
        taken = {group.tag for group in groups}
        above = range(max(taken | {0}) + 1, 2**31)
        spare = (tag for tag in chain(above, count(1)) if tag not in taken)
        values = [0]
        for shared in classes[1:]:
            values.append(shared[0].tag if len(shared) == 1 and shared[0].tag >= 0 else next(spare))
            for group in shared:
                self._tags[group] = (*self._tags.get(group, ()), values[-1])
        tagged = np.flatnonzero(class_of).astype(np.int32)
        tags = dolfinx.mesh.meshtags(
            self.mesh, dim, tagged, np.array(values, np.int32)[class_of[tagged]]
        )
        tags.name = name
        return tags


def _canonical(name: str) -> str:
    """An accent may be one character or two, and looks the same either way."""
    return unicodedata.normalize("NFC", name)
