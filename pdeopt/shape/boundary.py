"""Which facets of a mesh move, slide or stay, and the hinges between them. All of it is serial."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.geometry import near
from pdeopt.io.mesh.remeshing.simplices import (
    angles,
    components,
    faces,
    flipped,
    marks,
    measures,
    normals,
    sides,
    spans,
    unit,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array, Mask

RIDGE = {2: np.radians(25), 3: np.radians(50)}  # A sharper fold is a corner, and is meant to be.
_LEAST_RIDGE = 5  # In edges.
_FLAT = 1e-4  # Far above the rounding of a mesh file's coordinates.


@dataclass(frozen=True)
class Roles:
    """The groups that keep their place, and those that move within their planes."""

    fixed: Collection[Group] = ()
    sliding: Collection[Group] = ()


class Hinges(NamedTuple):
    """The nodes (in space, the edges) where just two facets meet.

    Attributes:
        rims: The nodes of each.
        pairs: Its two facets.
        folds: The angle by which they fail to lie in one plane, positive in a notch.
        outward: For each of the two, the direction within it that leaves it across the rim.
        heights: The distance from the rim to its far node.
        slopes: The weight of each of its nodes in a linear function's derivative along `outward`.
    """

    rims: Indices
    pairs: Indices
    folds: Array
    outward: Points
    heights: Array
    slopes: Array

    @classmethod
    def of(cls, x: Points, facets: Indices) -> Self:
        """Those of some facets. The sign of a fold needs them to face out of the body."""
        rims, of_facets = faces(facets, facets.shape[1] - 1)
        pairs, counts = sides(of_facets)
        numbers = np.flatnonzero(counts == 2)
        pairs = pairs[numbers]
        apexes = (of_facets[pairs] == numbers[:, None, None]).argmax(axis=2)
        gradients = hat_gradients(x, facets)[pairs]
        of_apexes = np.take_along_axis(gradients, apexes[..., None, None], axis=2)[:, :, 0]
        outward = -unit(of_apexes)
        is_notch = np.vecdot(normals(x, facets[pairs[:, 0]]), outward[:, 1]) < 0
        folds = angles(outward[:, 0], -outward[:, 1]) * np.where(is_notch, 1, -1)
        heights = 1 / np.linalg.norm(of_apexes, axis=2)
        slopes = np.vecdot(gradients, outward[:, :, None])
        return cls(rims[numbers], pairs, folds, outward, heights, slopes)


def hat_gradients(x: Points, rows: Indices) -> Points:
    """Within each simplex, the gradient of the linear function that is one at each of its nodes."""
    edges = spans(x, rows)
    others = np.linalg.solve(edges @ edges.mT, edges)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


class Boundary:
    """The boundary of a mesh and the interfaces of its groups, as they were when it was made.

    Attributes:
        facets: All of them. Those on the boundary face out of the body.
        is_outer: Whether a facet is on the boundary.
        is_sliding: Whether it moves within its plane.
        is_free: Whether it is neither fixed nor sliding.
        is_pinned: Whether a node is fixed.
        is_smooth: Whether a hinge joins two free facets, and is no corner.
        is_feature: Whether a node lies on a corner, or on the edge of the free facets.
        leeway: For each node, the projector on the directions in which it may move.
        length: The size of a change of shape that is no longer small.

    Raises:
        ProblemError: If nothing can move, or a sliding group is curved.
    """

    def __init__(self, mesh: WholeMesh, roles: Roles) -> None:
        skeleton, x = Skeleton(mesh), mesh.x
        self.dim, self.cells, self.is_outer = skeleton.dim, skeleton.cells, skeleton.is_outer
        # All the facets of an interface are to face the same one of its two groups.
        inside, outside = skeleton.cell_labels[skeleton.neighbours].T
        self.facets = facets = flipped(skeleton.facets, inside > outside)

        self.is_pinned = np.zeros(len(x), dtype=bool)
        for group in roles.fixed:
            members = mesh.members[group]
            self.is_pinned[mesh.cells[members] if group.dim == self.dim else members] = True
        is_fixed = skeleton.covered(roles.fixed) | self.is_pinned[facets].all(axis=1)
        self.is_sliding = is_sliding = skeleton.covered(roles.sliding) & ~is_fixed
        self.is_free = ~(is_fixed | is_sliding)
        if not self.is_free.any():
            raise ProblemError("The whole boundary is fixed or slides, so the shape cannot change.")

        hinges = Hinges.of(x, facets)
        folds, is_crease = abs(hinges.folds), abs(hinges.folds) >= RIDGE[self.dim]
        self.is_smooth = self.is_free[hinges.pairs].all(axis=1) & ~_is_ridge(hinges, is_crease)
        is_curved = is_sliding[hinges.pairs].all(axis=1) & (folds > _FLAT) & (folds < RIDGE[2])
        if is_curved.any():
            raise ProblemError(
                f"A sliding boundary must be straight or flat, piece by piece, but it is curved "
                f"{near(x[hinges.rims[is_curved.argmax()]])}. Fix it, or let it move."
            )

        rims = faces(facets[self.is_free], self.dim - 1)[0]
        smooth = np.bincount(hinges.rims[self.is_smooth].ravel(), minlength=len(x))
        self.is_feature = np.bincount(rims.ravel(), minlength=len(x)) > smooth

        barred = np.eye(self.dim) * self.is_pinned[:, None, None]
        np.add.at(barred, facets[is_sliding], _outer(normals(x, facets[is_sliding]))[:, None])
        # Or a group, and with it a load, could grow at its neighbour's cost.
        is_border = (np.ptp(skeleton.roles[hinges.pairs], axis=1) > 0) & ~is_crease
        is_border &= np.ptp(1 * self.is_free[hinges.pairs], axis=1) == 0
        across = unit(hinges.outward[is_border, 0] - hinges.outward[is_border, 1])
        np.add.at(barred, hinges.rims[is_border], _outer(across)[:, None])
        values, axes = np.linalg.eigh(barred)
        self.leeway: Array = (axes * (values < 1e-2)[:, None]) @ axes.mT

        area = measures(x, facets[self.is_free]).sum()
        radius = area / (2 * np.pi) if self.dim == 2 else np.sqrt(area / (4 * np.pi))
        self.length = float(min(radius, measures(x, self.cells).sum() / area))

    @property
    def is_moving(self) -> Mask:
        """Whether a node lies on a free facet, and is not fixed."""
        return marks(len(self.is_pinned), self.facets[self.is_free]) & ~self.is_pinned


def _is_ridge(hinges: Hinges, is_crease: Mask) -> Mask:
    """In space, a crease of only a few edges is no ridge but a rough spot."""
    if hinges.rims.shape[1] == 1:
        return is_crease
    chains = components(int(hinges.rims.max()) + 1, hinges.rims[is_crease])[hinges.rims[:, 0]]
    return is_crease & (np.bincount(chains, 1.0 * is_crease)[chains] >= _LEAST_RIDGE)


def _outer(vectors: Points) -> Array:
    return vectors[:, :, None] * vectors[:, None]
