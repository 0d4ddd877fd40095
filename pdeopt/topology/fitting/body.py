"""Which cells of a cut design space make the body: no islands, no pinholes and no pinches."""

from dataclasses import replace

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Indices
from pdeopt.io.mesh.remeshing.motion import freedoms
from pdeopt.io.mesh.remeshing.simplices import (
    components,
    faces,
    fans,
    found,
    marks,
    measures,
    sides,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Mask
from pdeopt.topology.fitting.cut import Cut, cut
from pdeopt.topology.fitting.space import DesignSpace

_PINHOLE = 3.0  # In squares or cubes of the mesh's size. One void node leaves less than this.
_NEARLY_ALL = 0.9
_MOST = 0.75  # This is nearly all too, if the rest lies within a cell of the solid.


class Body:
    """The solid cells of a Cut, less islands and with pinholes filled.

    Attributes:
        mesh: The cut design space.
        is_inside: Whether each of its cells belongs to the body.
        surface: The facets between those and the others.
        pinches: The nodes at which the solid, islands included, is no manifold.
        covered: For each group of points, edges or facets, which of its entities the body has.
        reaches: By connected design space, the body's pieces and the groups that each reaches.
    """

    def __init__(self, space: DesignSpace, parted: Cut) -> None:
        self.mesh = mesh = parted.mesh
        dim = mesh.kind.dim
        facets, of_cells = faces(mesh.cells, dim)
        pairs, counts = sides(of_cells)
        volumes, is_solid = measures(mesh.x, mesh.cells), parted.is_solid

        def pieces_of(mask: Mask) -> Indices:
            return components(len(mask), pairs[mask[pairs[:, 0]] == mask[pairs[:, 1]]])

        sizes = np.append(space.sizes, space.sizes[parted.edges].mean(axis=1))[mesh.cells]
        pieces = pieces_of(is_solid)
        is_small = np.bincount(pieces, volumes / sizes.mean(axis=1) ** dim) < _PINHOLE
        is_small[pieces[parted.is_passive]] = False
        is_small[pieces[pairs[counts == 1, 0]]] = False
        is_solid = is_solid | is_small[pieces]
        beside = is_solid[pairs]
        self.pinches = _pinches(facets[np.where(counts == 1, beside[:, 0], np.diff(beside)[:, 0])])

        pieces, owners = pieces_of(is_solid), {}
        for group, rows in mesh.members.items():
            if group.dim < dim:
                owners[group] = _owners(mesh.cells, is_solid, rows)
        reaches = {int(piece): set[Group]() for piece in np.unique(pieces[is_solid])}
        for group, (_, cells) in owners.items():
            for piece in np.unique(pieces[cells]):
                reaches[piece].add(group)
        homes = np.zeros(len(pieces), np.int64)  # The connected design space of each piece.
        homes[pieces] = components(len(pieces), pairs)
        weights = np.bincount(pieces, volumes)
        self.reaches = [
            _bodies({p: groups for p, groups in reaches.items() if homes[p] == home}, weights)
            for home in sorted({homes[piece] for piece in reaches})
        ]
        self.is_inside = np.isin(pieces, [piece for home in self.reaches for piece in home])
        self.covered = {
            group: marks(len(mesh.members[group]), entities[self.is_inside[cells]])
            for group, (entities, cells) in owners.items()
        }
        self.surface = facets[np.diff(self.is_inside[pairs])[:, 0]]

    def share(self, group: Group) -> float:
        """The share of a group's length or area that the body has."""
        sizes = measures(self.mesh.x, self.mesh.members[group])
        return float(sizes[self.covered[group]].sum() / sizes.sum())

    def alone(self, more: dict[Group, Indices]) -> WholeMesh:
        """The body as a mesh of its own, with more groups of facets."""
        mesh, cells = self.mesh, self.mesh.cells[self.is_inside]
        used = np.unique(cells)
        members = {
            group: np.flatnonzero(marks(len(self.is_inside), rows)[self.is_inside])
            if group.dim == mesh.kind.dim
            else np.searchsorted(used, rows[found(rows, faces(cells, group.dim + 1)[0]) >= 0])
            for group, rows in (mesh.members | more).items()
        }
        return replace(mesh, x=mesh.x[used], cells=np.searchsorted(used, cells), members=members)


def body_in(space: DesignSpace) -> Body:
    """Cut the space again and again, until no node is pinched and no group lacks just a little."""
    skeleton = Skeleton(space.mesh)
    free = freedoms(skeleton, np.zeros(len(skeleton.facets), dtype=bool))
    count, edges = len(space.levels), space.edges
    is_solid, shares = space.solid_nodes(), space.crossings()
    is_held, is_added = np.zeros((2, count), dtype=bool)
    is_beside = is_solid | marks(count, edges[is_solid[edges].any(axis=1)])
    while True:
        # What is added to the solid is at least half a cell thick.
        least, most = 0.5 * is_added[edges[:, 0]], 1 - 0.5 * is_added[edges[:, 1]]
        parted = cut(space, is_solid | is_added, shares.clip(least, most), free, is_held | is_added)
        body = Body(space, parted)
        if not body.is_inside.any():
            raise ProblemError(
                "The solid is empty: it exceeds one half nowhere, or only in specks that are "
                "smaller than a cell."
            )

        # Snapping may pinch the solid, or wipe out a member or a gap that is thinner than a cell.
        is_pinched = marks(len(parted.mesh.x), body.pinches)
        on_sides = [marks(len(is_pinched), parted.mesh.cells[parted.is_solid == s]) for s in (0, 1)]
        is_wiped = ~np.where(is_solid, on_sides[1][:count], on_sides[0][:count])
        is_wiped &= ~marks(count, skeleton.facets) & (space.levels != 0)
        to_hold = parted.is_snapped & (is_pinched[:count] | is_wiped)
        if to_hold.any():
            is_held |= to_hold
            is_solid &= ~(to_hold & (space.levels == 0))
            continue

        to_add = is_pinched[:count] | marks(count, parted.edges[is_pinched[count:]])
        to_add &= marks(len(is_pinched), parted.mesh.cells[body.is_inside])[:count]
        for group, is_covered in body.covered.items():
            nodes, share = space.mesh.members[group], body.share(group)
            is_close = is_beside[nodes].all() and (share >= _MOST or group.dim == 0)
            if not is_covered.all() and (share >= _NEARLY_ALL or is_close):
                to_add[nodes] = True
        if not (to_add & ~is_added).any():
            return body
        is_added |= to_add


def _bodies(reaches: dict[int, set[Group]], volumes: np.ndarray) -> dict[int, set[Group]]:
    """The pieces that are no islands, among those in one connected design space.

    A body joins two groups, and no other piece joins the same and more. If none joins any, the body
    is the largest piece, of those that reach a group if there are such.
    """
    links = {
        piece: groups
        for piece, groups in reaches.items()
        if len(groups) > 1 and not any(groups < others for others in reaches.values())
    }
    largest = max(reaches, key=lambda piece: (len(reaches[piece]), volumes[piece]))
    return links or {largest: reaches[largest]}


def _owners(cells: Indices, is_solid: Mask, rows: Indices) -> tuple[Indices, Indices]:
    """The pairs of an entity and a solid cell that has it."""
    near = np.flatnonzero(is_solid & (np.isin(cells, rows).sum(axis=1) >= rows.shape[1]))
    own, of_cells = faces(cells[near], rows.shape[1])
    entities = found(own, rows)[of_cells]
    return entities[entities >= 0], near[np.nonzero(entities >= 0)[0]]


def _pinches(boundary: Indices) -> Indices:
    """The nodes around which these facets do not form one fan."""
    if not len(boundary):
        return np.empty(0, np.int64)
    rims, of_facets = faces(boundary, boundary.shape[1] - 1)
    pairs, counts = sides(of_facets)
    first = np.unique(fans(boundary, pairs[counts == 2]), return_index=True)[1]
    return np.union1d(rims[counts != 2], np.flatnonzero(np.bincount(boundary.ravel()[first]) > 1))
