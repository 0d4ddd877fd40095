"""Surfaces and plane regions as loose triangles, which know a vertex only by its coordinates."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh import sides
from pdeopt.io.mesh.data import Indices, Kind, Points
from pdeopt.io.mesh.whole import WholeMesh

# By triangle, corner and three axes; anticlockwise from outside, or from above in the plane z = 0.
type Triangles = NDArray[np.float64]

_STRAIGHT = 1e-9  # radians: a bend that only rounding has made
_TANGLED = "The mesh has no closed surface: some of its cells overlap, or are turned inside out."


def of_mesh(mesh: WholeMesh) -> Triangles:
    """The boundary of a 3D mesh, or the cells of a plane one, flat between their nodes."""
    mesh = sides.right_handed(mesh)
    faces = sides.boundary(mesh) if mesh.kind.dim == 3 else mesh.cells
    x = np.pad(mesh.x, [(0, 0), (0, 3 - mesh.x.shape[1])])
    pieces = faces[:, _pieces(sides.entity_kind(mesh.kind, 2))]
    if mesh.kind.dim == 3 and not np.array_equal(*np.sort(_edges(pieces, len(x)))):
        raise ProblemError(_TANGLED)
    return (x[pieces] if pieces.shape[2] == 3 else fans(x[pieces])).reshape(-1, 3, 3)


def _edges(polygons: Indices, vertex_count: int) -> Indices:
    """A number for each edge in the direction of its polygon, and one for the opposite."""
    starts, ends = polygons.ravel(), np.roll(polygons, -1, axis=-1).ravel()
    return np.array([starts * vertex_count + ends, ends * vertex_count + starts])


def _pieces(face: Kind) -> Indices:
    """The small triangles or quadrilaterals between a face's nodes, each anticlockwise."""
    places = np.rint(face.degree * sides.reference_nodes(face)).astype(int).tolist()
    node = {(i, j): number for number, (i, j) in enumerate(places)}
    shapes = {
        3: [[(0, 0), (1, 0), (0, 1)], [(0, 0), (0, 1), (-1, 1)]],
        4: [[(0, 0), (1, 0), (1, 1), (0, 1)]],
    }[face.corners]
    pieces = [[node.get((i + a, j + b)) for a, b in shape] for i, j in node for shape in shapes]
    return np.array([piece for piece in pieces if None not in piece])


def fans(quadrilaterals: Points) -> Points:
    """Four triangles about the centre of each. They enclose the same volume as its warped face."""
    a, b, c, d = np.split(quadrilaterals, 4, axis=-2)
    # Summed by diagonals, the bits do not depend on the corner or the side that one starts from.
    centres = np.broadcast_to(((a + c) + (b + d)) / 4, quadrilaterals.shape)
    return np.stack([centres, quadrilaterals, np.roll(quadrilaterals, -1, axis=-2)], axis=-2)


def extruded(region: Triangles, thickness: float) -> Triangles:
    """The surface of the plate that has this region as its underside."""
    x, edges = _rim(region)
    up = np.array([0, 0, thickness])
    a, b = x[edges.T]
    walls = [np.stack(corners, axis=1) for corners in ((a, b, b + up), (a, b + up, a + up))]
    return np.concatenate([region[:, ::-1], region + up, *walls])


def outline(region: Triangles) -> list[Points]:
    """The closed loops with the region on their left, so clockwise about holes, by their corners.

    The widest come first, which puts a hole after the loop around it.
    """
    x, edges = _rim(region)
    onward: dict[int, list[int]] = defaultdict(list)
    for start, end in edges.tolist():
        onward[start].append(end)
    points = (x[:, 0] + 1j * x[:, 1]).tolist()

    def following(start: int, end: int) -> tuple[int, int]:
        """Where bodies touch in a point, the sharpest left turn stays with the same one."""
        turns = {n: (points[n] - points[end]) / (points[end] - points[start]) for n in onward[end]}
        return end, max(turns, key=lambda n: math.atan2(turns[n].imag, turns[n].real))

    loops, seen = [], set()
    for first in edges.tolist():
        edge, loop = (first[0], first[1]), []
        while edge not in seen:
            seen.add(edge)
            loop.append(edge[0])
            edge = following(*edge)
        if loop:
            loops.append(_corners(x[loop, :2]))
    return sorted(loops, key=lambda loop: -np.ptp(loop[:, 0]))


def _rim(region: Triangles) -> tuple[Points, Indices]:
    """The distinct vertices, and the edges that no other triangle passes the other way."""
    places, numbers = np.unique(region[..., 0] + 1j * region[..., 1], return_inverse=True)
    forward, backward = _edges(numbers.reshape(-1, 3), len(places))
    if len(np.unique(forward)) < len(forward):
        raise ProblemError(_TANGLED)
    alone = np.setdiff1d(forward, backward)
    x = np.column_stack([places.real, places.imag, np.zeros(len(places))])
    return x, np.column_stack(np.divmod(alone, len(places)))


def _corners(loop: Points) -> Points:
    """Without the points in between, a straight side is one line in a drawing."""
    steps = (np.roll(loop, -1, axis=0) - loop) @ [1, 1j]
    return loop[abs(np.angle(steps / np.roll(steps, 1))) > _STRAIGHT]
