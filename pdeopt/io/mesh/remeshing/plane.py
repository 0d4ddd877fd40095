"""Remeshing in the plane: evenly spaced nodes on the outline, and Mmg's triangles between them."""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.geometry import near
from pdeopt.io.mesh.remeshing import mmg
from pdeopt.io.mesh.remeshing.outline import Outline
from pdeopt.io.mesh.remeshing.simplices import (
    components,
    faces,
    found,
    graded,
    marks,
    measures,
    right_handed,
    sides,
    spans,
)
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.remeshing.wishes import Wishes
from pdeopt.io.mesh.whole import WholeMesh
from pdeopt.linalg.layout import Array, Mask

_FRAME = np.array([[-2.0, -2.0], [3.0, -2.0], [3.0, 3.0], [-2.0, 3.0]])  # Around the unit square.
_HALVINGS = 8


class TangledError(ProblemError):
    """The outline crosses or touches itself, between the points that are the only argument."""

    def __str__(self) -> str:
        return (
            f"The boundary crosses or touches itself {near(self.args[0])}, so it cannot be meshed."
        )


def remeshed_plane(skeleton: Skeleton, wishes: Wishes) -> WholeMesh:
    """A new mesh of triangles, for a body in the unit square."""
    outline = Outline(skeleton, wishes)
    stations = outline.stations()
    # A segment that is no edge of the Delaunay triangulation is halved until it is one.
    for _ in range(_HALVINGS):
        x, sizes, segments, sources = outline.segments(stations)
        triangles = _delaunay(skeleton, x, segments)
        x = np.vstack([x, _FRAME])
        is_missing = found(segments, faces(triangles, 2)[0]) < 0
        if not is_missing.any():
            break
        stations = _halved(stations, is_missing)
    else:
        raise TangledError(x[segments[is_missing.argmax()]])

    beside = skeleton.cell_labels[skeleton.neighbours]
    beside[skeleton.is_outer, 1] = 0
    labels = _flooded(x, triangles, segments, beside.ravel()[np.c_[sources, sources ^ 1]])
    used, cells = np.unique(triangles[labels > 0], return_inverse=True)
    x, sizes, cells = x[used], sizes[used], cells.reshape(-1, 3)
    segments, points = np.searchsorted(used, segments), np.searchsorted(used, skeleton.points)

    np.minimum.at(sizes, segments, 1.2 * measures(x, segments)[:, None])
    simplices = {
        1: np.column_stack([segments, skeleton.facet_labels[sources // 2]]),
        2: np.column_stack([cells, labels[labels > 0]]),
    }
    # Between corners Mmg takes a segment as straight, and fits no curve of its own to it.
    held = np.union1d(segments, points)
    required = {
        "RequiredEdges": np.arange(len(segments)),
        "RequiredVertices": held,
        "Corners": held,
    }
    return skeleton.rebuilt(*mmg.adapted(x, simplices, graded(x, cells, sizes), required))


def _delaunay(skeleton: Skeleton, x: Points, segments: Indices) -> Indices:
    """Triangles on the segments' nodes, the frame, and old inner nodes, which carry the sizes."""
    inner = np.setdiff1d(skeleton.cells, skeleton.facets)
    near = KDTree(x[inner]).query_ball_point(x[segments].mean(axis=1), measures(x, segments))
    inner = np.delete(inner, np.concatenate(near).astype(int))
    frame = len(x) + np.arange(len(_FRAME))
    nodes = np.unique(np.concatenate([segments.ravel(), inner, skeleton.points, frame]))
    x = np.vstack([x, _FRAME])
    return right_handed(x, nodes[Delaunay(x[nodes]).simplices])


def _halved(stations: list[Array], is_long: Mask) -> list[Array]:
    marked = np.split(is_long, np.cumsum([len(places) - 1 for places in stations])[:-1])
    return [
        np.union1d(places, (places[1:] + places[:-1])[own] / 2)
        for places, own in zip(stations, marked, strict=True)
    ]


def _flooded(x: Points, triangles: Indices, segments: Indices, beside: Indices) -> Indices:
    """Each triangle's label, spread from those to the left and the right of the segments."""
    edges, of_triangles = faces(triangles, 2)
    pairs, walls = sides(of_triangles)[0], found(segments, edges)
    regions = components(len(triangles), pairs[~marks(len(edges), walls)])
    apexes = triangles[pairs[walls, 0]].sum(axis=1) - segments.sum(axis=1)
    is_left = np.linalg.det(spans(x, np.column_stack([segments, apexes]))) > 0
    touched = regions[np.where(is_left[:, None], pairs[walls], pairs[walls, ::-1])]
    labels = np.zeros(regions.max() + 1, np.int64)
    labels[touched] = beside
    if (is_wrong := (labels[touched] != beside).any(axis=1)).any():
        raise TangledError(x[segments[is_wrong.argmax()]])
    return labels[regions]
