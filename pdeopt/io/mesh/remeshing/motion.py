"""Moving nodes without changing the skeleton, and without flattening a cell."""

from collections.abc import Callable

import numpy as np

from pdeopt.fem.quality import cell_quality
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import faces, marks, sides, spans
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.linalg.layout import Array, Mask


def freedoms(skeleton: Skeleton, is_free: Mask) -> Array:
    """For each node, the projector on the directions that keep the skeleton as it is.

    Args:
        skeleton: Its facets, the borders between them, and its groups hold the nodes.
        is_free: The facets that hold none.
    """
    x, dim = skeleton.x, skeleton.dim
    rims, of_facets = faces(skeleton.facets, dim - 1)
    pairs, counts = sides(of_facets)
    is_border = (counts != 2) | (np.ptp(skeleton.roles[pairs], axis=1) > 0)
    is_border &= ~marks(len(rims), of_facets[is_free])
    barred = np.zeros((len(x), dim, dim))
    for rows in (
        skeleton.facets[~is_free],
        rims[is_border],
        *map(skeleton.members, range(dim - 1)),
    ):
        tangents = np.linalg.qr(spans(x, rows).mT).Q
        np.add.at(barred, rows, (np.eye(dim) - tangents @ tangents.mT)[:, None])
    values, axes = np.linalg.eigh(barred)
    return (axes * (values < 1e-12)[:, None]) @ axes.mT


def moved(
    x: Points, cells: Indices, moves: Points, admits: Callable[[Points], Mask] | None = None
) -> Points:
    """The nodes after these moves, each halved until its cells are sound and its place admitted."""
    moves, cells = moves.copy(), cells[moves.any(axis=1)[cells].any(axis=1)]
    signs, least = np.sign(np.linalg.det(spans(x, cells))), cell_quality(x[cells]) / 3
    shares, is_new = np.ones(len(x)), moves.any(axis=1)
    while True:
        new = x + shares[:, None] * moves
        is_sound = (signs * np.linalg.det(spans(new, cells)) > 0) & (
            cell_quality(new[cells]) >= least
        )
        is_too_far = marks(len(x), cells[~is_sound])
        if admits and is_new.any():
            is_too_far[is_new] |= ~admits(new[is_new])
        is_new = is_too_far & (shares > 0) & moves.any(axis=1)
        if not is_new.any():
            return new
        shares[is_new] *= 0.5 * (shares[is_new] > 0.2)
