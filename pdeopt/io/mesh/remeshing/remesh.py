"""A well shaped mesh of the body that another mesh fills."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh.data import Points
from pdeopt.io.mesh.remeshing.plane import TangledError, remeshed_plane
from pdeopt.io.mesh.remeshing.simplices import measures
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.remeshing.solid import remeshed_solid
from pdeopt.io.mesh.remeshing.wishes import Wishes
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array

_TURNS = {2: 5.0, 3: 30.0}
_FLOORS = {2: 1 / 8, 3: 1 / 2}
_MOST_CELLS = 5e7


class UnitBox:
    """Coordinates in the unit square or cube, rounded so that no unit of length shows in them."""

    def __init__(self, x: Points) -> None:
        self._x, self._origin, self.side = x, x.min(axis=0), np.ptp(x, axis=0).max()
        self.x = self.lengths(x - self._origin)

    def lengths(self, given: Array) -> Points:
        """Lengths in the box."""
        return np.rint(given / self.side * 2.0**36) / 2.0**36

    def restored(self, x: Points) -> Points:
        """Points of the box in the first unit. A coordinate that an old node had is exactly its."""
        restored = self._origin + self.side * x
        for new, old, exact, out in zip(x.T, self.x.T, self._x.T, restored.T, strict=True):
            order = np.argsort(old, kind="stable")
            at = order[np.searchsorted(old[order], new - 1e-13).clip(max=len(old) - 1)]
            np.copyto(out, exact[at], where=abs(old[at] - new) <= 1e-13)
        return restored

    @contextmanager
    def in_messages(self) -> Iterator[None]:
        """Let an error name its place in the first unit."""
        try:
            yield
        except TangledError as error:
            raise TangledError(self.restored(error.args[0])) from None


def remeshed(
    mesh: WholeMesh,
    sizes: ArrayLike,
    *,
    kept: Collection[Group | str] = (),
    turn: float | None = None,
    floor: float | None = None,
    faceted: Collection[Group | str] = (),
    smooth: Collection[Group | str] = (),
) -> WholeMesh:
    """A well shaped mesh of the same body, with the same groups.

    Corners, ridges, straight lines and planes remain. Elsewhere the new nodes lie on a smooth curve
    or surface through the old ones. The result is the same in any unit of length.

    Args:
        mesh: Straight triangles in the plane, or tetrahedra.
        sizes: The wanted length of the edges: one number, or one for each node.
        kept: Groups that keep their geometry exactly. For cells, that is their outline.
        turn: The angle in degrees from facet to facet, for which edges are shortened where the
            surface is curved. By default it is 5 in the plane, and 30 in space.
        floor: The share of `sizes` where that stops: by default 1/8 in the plane, and 1/2 in space.
        faceted: Groups whose facets stay in their planes, though their outline may be rounded.
        smooth: Groups that have no corners or ridges, however sharply their facets meet.

    Raises:
        ProblemError: The mesh is of another kind, its boundary crosses itself, or Mmg fails.
    """
    dim = mesh.x.shape[1]
    if (mesh.shape, mesh.degree, dim) not in (("triangle", 1, 2), ("tetrahedron", 1, 3)):
        raise ProblemError(
            "Remeshing needs straight triangles in the plane or straight tetrahedra, not cells of "
            f"the type {mesh.shape} and degree {mesh.degree} with {dim} coordinates."
        )
    turn, floor = _TURNS[dim] if turn is None else turn, _FLOORS[dim] if floor is None else floor
    if not (0 < turn < 180 and 0 < floor <= 1):
        raise ProblemError(
            f"`turn` must be in (0, 180) and `floor` in (0, 1], not {turn}, {floor}."
        )
    box = UnitBox(mesh.x)
    sizes = box.lengths(require_sizes(mesh, sizes).clip(max=box.side))
    skeleton = Skeleton(replace(mesh, x=box.x))
    groups = [_groups(mesh, keys) for keys in (kept, faceted, smooth)]
    wishes = Wishes(sizes, np.radians(turn), floor, groups[0], *map(skeleton.covered, groups))
    with box.in_messages():
        new = (remeshed_plane if dim == 2 else remeshed_solid)(skeleton, wishes)
    return replace(new, x=box.restored(new.x))


def require_sizes(mesh: WholeMesh, given: ArrayLike) -> Array:
    """The sizes by node, if they are lengths that give no more cells than one process can mesh."""
    sizes, dim = np.asarray(given, np.float64), mesh.kind.dim
    if sizes.shape not in ((), (len(mesh.x),)) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ProblemError("The size must be a positive number, or one for each node.")
    sizes = np.broadcast_to(sizes, len(mesh.x))
    regular = sizes[mesh.cells].mean(axis=1) ** dim * {2: 3**0.5 / 4, 3: 2**0.5 / 12}[dim]
    if (count := np.sum(measures(mesh.x, mesh.cells) / regular)) > _MOST_CELLS:
        raise ProblemError(
            f"A size of {sizes.min():.3g} would give some {count:.0e} cells, which is too many for "
            f"one process. The body is {np.ptp(mesh.x, axis=0).max():.3g} long: is the unit right?"
        )
    return sizes


def _groups(mesh: WholeMesh, keys: Collection[Group | str]) -> list[Group]:
    """Those with members. A name stands for every group that has it."""
    if unknown := [key for key in keys if key not in (*mesh.members, *mesh.names.values())]:
        raise ProblemError(f"The mesh has no group {unknown[0]!r}.")
    return [group for group in mesh.members if group in keys or mesh.names.get(group) in keys]
