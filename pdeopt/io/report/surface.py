"""A closed surface, small enough to go into a page."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pdeopt.io.export.stl import RECORD

_MOST_TRIANGLES = 120_000  # They take up to 2.4 MB of a page.
_STEPS = 2**16 - 1


@dataclass(frozen=True)
class Surface:
    """Triangles whose vertices lie on a fine grid.

    Attributes:
        step: The grid's spacing, in the mesh's units.
        vertices: Their places on the grid.
        triangles: The numbers of their vertices.
        is_simplified: Whether near vertices have been merged to save space.
    """

    step: float
    vertices: NDArray[np.uint16]
    triangles: NDArray[np.uint32]
    is_simplified: bool

    @classmethod
    def of_stl(cls, content: bytes) -> Self:
        """From a binary STL file, or raise ValueError."""
        count = int.from_bytes(content[80:84], "little")
        if not count or len(content) != 84 + count * RECORD.itemsize:
            raise ValueError(
                "it is not a whole binary STL file. Remove it to get a report without it"
            )
        corners = np.frombuffer(content, RECORD, offset=84)["vertices"].reshape(-1, 3).astype(float)
        if not (np.isfinite(corners).all() and (size := np.ptp(corners, axis=0).max()) > 0):
            raise ValueError("its vertices are not those of a body")
        points = (corners - corners.min(axis=0)) * (_STEPS / size)
        whole = vertices, triangles = _clustered(points, np.arange(3 * count).reshape(-1, 3), 1.0)
        # The triangles that are left go as the inverse square of the clusters' width.
        width = np.linalg.norm(np.diff(vertices[triangles[:, :2]], axis=1), axis=2).mean() / 2
        while len(triangles) > _MOST_TRIANGLES:
            width *= max(np.sqrt(len(triangles) / _MOST_TRIANGLES), 1.1)
            vertices, triangles = _clustered(*whole, width)
        grid = np.rint(vertices).astype("<u2")
        return cls(size / _STEPS, grid, triangles.astype("<u4"), triangles is not whole[1])


def _clustered(
    points: NDArray[np.float64], triangles: NDArray[np.int64], width: float
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Merge the points in each cube of a grid into their mean, and drop what that flattens."""
    cubes = np.rint(points / max(width, 1.0)).astype(np.int64) @ (1, 2**16, 2**32)
    _, numbers, counts = np.unique(cubes, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(numbers, axis) / counts for axis in points.T])
    merged = numbers[triangles]
    return means, merged[(merged != np.roll(merged, 1, axis=1)).all(axis=1)]
