"""A mesh with its groups of cells and facets, by name."""

import unicodedata
import warnings
from collections.abc import Callable, Mapping
from itertools import chain, count
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.mesh_input import OverlappingTags
from pdeopt.backend.fenicsx.meshes import boundary_facets, interior_facets, local_count, owned_cells
from pdeopt.backend.fenicsx.symbolic import MeasureCopy
from pdeopt.core.errors import ProblemError
from pdeopt.fem.labels import labels_of

type Entities = NDArray[np.int32]


class Group(NamedTuple):
    """A physical group: the dimension of its entities, and the number that tags them."""

    dim: int
    tag: int


class Part:
    """A mesh and its groups, as `read_mesh` and `make_part` give them.

    Every method takes a group's name or its number, and none is collective.

    Attributes:
        mesh: The DOLFINx mesh, with ghost cells across shared facets.
        cell_tags: The tags of the cells; empty if the file has none. An entity has only one value,
            so those in several groups get a new number. `find` and measures give whole groups.
        facet_tags: The tags of the facets, likewise.
        groups: The dimension and tag of each named group.
        members: This rank's entities in every group, ghosts included.
        names: The name of each group that has one.
    """

    def __init__(
        self, mesh: Mesh, members: Mapping[Group, Entities], names: Mapping[Group, str]
    ) -> None:
        self.mesh = mesh
        self._dim = dim = mesh.topology.dim
        self.members = {
            g: members[g] for g in sorted(members) if mesh.comm.allreduce(len(members[g]))
        }
        self.names = {g: _canonical(names[g]) for g in self.members if g in names}
        self._empty = {_canonical(name) for g, name in names.items() if g not in self.members}
        self.groups = {name: group for group, name in self.names.items()}
        labels_of(mesh).members, labels_of(mesh).names = self.members, self.names

        self._ids: dict[Group, int] = {}  # What a form calls each group.
        self.cell_tags = self._tag(dim, "cell_tags")
        self.facet_tags = self._tag(dim - 1, "facet_tags")
        self._counts = {
            "cell": self._count(self.cell_tags, owned_cells(mesh)),
            "exterior_facet": self._count(self.facet_tags, boundary_facets(mesh)),
            "interior_facet": self._count(self.facet_tags, interior_facets(mesh)),
        }

    def dx(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of cells, or of all cells."""
        return self._measure("dx", self.cell_tags)(group)

    def ds(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of boundary facets, or of the whole boundary."""
        return self._measure("ds", self.facet_tags)(group)

    def dS(self, group: str | int | None = None) -> ufl.Measure:
        """The measure of a group of interior facets, or of all of them."""
        return self._measure("dS", self.facet_tags)(group)

    def cells(self, group: str | int) -> Entities:
        """This rank's cells in a group, ghosts included."""
        return self.entities(group, self._dim)

    def facets(self, group: str | int) -> Entities:
        """This rank's facets in a group, ghosts included."""
        return self.entities(group, self._dim - 1)

    def entities(self, group: str | int, dim: int) -> Entities:
        """This rank's entities in a group of any dimension, such as a point support."""
        return self.members[self._find(group, dim)].copy()

    def _measure(self, name: str, tags: MeshTags) -> ufl.Measure:
        return _Measure(ufl.Measure(name, self.mesh, subdomain_data=tags), self._subdomain_id)

    def _subdomain_id(self, key: Any, integral_type: str) -> int | str:
        """The number for a measure to cover a group, or an overlap. It never covers nothing."""
        if key == "everywhere" and key not in self.groups:
            return "everywhere"
        counts = self._counts[integral_type]
        dim = self._dim - (integral_type != "cell")
        number = int(key) if key in counts else self._ids[self._find(key, dim)]
        if integral_type == "cell":
            return number
        outer, inner = (self._counts[f"{side}_facet"][number] for side in ("exterior", "interior"))
        if not counts[number]:
            fault = (
                "inside the mesh: use dS, not ds" if inner else "on the boundary: use ds, not dS"
            )
            raise ProblemError(f"The group {key!r} lies {fault}.")
        if outer and inner:
            warnings.warn(
                f"The group {key!r} has {outer:,} facets on the boundary and {inner:,} inside the "
                "mesh. ds covers only the former, and dS only the latter. Make a group of each.",
                skip_file_prefixes=(str(Path(__file__).parent),),
            )
        return number

    def _count(self, tags: MeshTags, among: NDArray[np.integer]) -> dict[int, int]:
        """For each number that the tags know, how many of these entities it finds on all ranks."""
        comm = self.mesh.comm
        ids = [number for group, number in self._ids.items() if group.dim == tags.dim]
        numbers = sorted(set(ids).union(*comm.allgather(np.unique(tags.values).tolist())))
        is_among = np.zeros(local_count(self.mesh, tags.dim), dtype=bool)
        is_among[among] = True
        counts = comm.allreduce(np.array([is_among[tags.find(number)].sum() for number in numbers]))
        return dict(zip(numbers, counts.tolist(), strict=True))

    def _find(self, key: str | int, dim: int) -> Group:
        key = _canonical(key) if isinstance(key, str) else key
        matches = [g for g in self.members if key in (g.tag, self.names.get(g, g.tag))]
        if len(found := [group for group in matches if group.dim == dim]) > 1:
            tags = " and ".join(str(group.tag) for group in found)
            raise ProblemError(f"The groups {tags} are each named {key!r}. Use their numbers.")
        if found:
            return found[0]
        known = ", ".join(map(self._describe, self.members)) or "none"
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
        return f"{self.names.get(group, group.tag)!r} ({self._noun(group.dim)})"

    def _noun(self, dim: int) -> str:
        nouns = {0: "points", 1: "edges"} | {self._dim - 1: "facets", self._dim: "cells"}
        return nouns.get(dim, f"dimension {dim}")

    def _tag(self, dim: int, name: str) -> MeshTags:
        """Tag the entities of one dimension, with a new number for each overlap of groups.

        A form takes one set of tags for all its integrals, so groups cannot each have their own.
        """
        groups = [group for group in self.members if group.dim == dim]
        # Each group splits the classes that it meets; class 0 is in no group.
        classes: list[tuple[Group, ...]] = [()]
        class_of = np.zeros(local_count(self.mesh, dim), dtype=np.intp)
        for group in groups:
            before = class_of[self.members[group]]
            met = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(before))))
            class_of[self.members[group]] = len(classes) + np.searchsorted(met, before)
            classes += [(*classes[c], group) for c in met]

        # A form takes no negative tag, so such a group gets a new number too.
        taken = {group.tag for group in groups}
        above = range(max(taken | {0}) + 1, 2**31)
        spare = (tag for tag in chain(above, count(1)) if tag not in taken)
        self._ids |= {group: group.tag if group.tag >= 0 else next(spare) for group in groups}
        values = [0, *(self._ids[c[0]] if len(c) == 1 else next(spare) for c in classes[1:])]
        tagged = np.flatnonzero(class_of).astype(np.int32)
        tags = meshtags(self.mesh, dim, tagged, np.array(values, np.int32)[class_of[tagged]])
        tags.name = name
        members = {n: self.members[g] for g in groups for n in (g.tag, self._ids[g])}
        return OverlappingTags(tags, members)


class _Measure(MeasureCopy):
    """A measure that checks the groups to which a call narrows it, as in `ds(12)`."""

    def __init__(self, measure: ufl.Measure, number_of: Callable[[Any, str], int | str]) -> None:
        super().__init__(measure)
        self._number_of = number_of

    def __call__(self, subdomain_id: Any = None, *arguments: Any, **options: Any) -> ufl.Measure:
        """As for any measure, but a group may also be given by its name."""
        tags = self.subdomain_data()
        if options.get("subdomain_data", tags) is not tags:
            return super().__call__(subdomain_id, *arguments, **options)
        if isinstance(subdomain_id, tuple):
            subdomain_id = tuple(self._number_of(key, self.integral_type()) for key in subdomain_id)
        elif isinstance(subdomain_id, str | Real):
            subdomain_id = self._number_of(subdomain_id, self.integral_type())
        return _Measure(super().__call__(subdomain_id, *arguments, **options), self._number_of)


def _canonical(name: str) -> str:
    """Padding cannot be seen, nor can whether an accent is one character or two."""
    return unicodedata.normalize("NFC", name).strip()
