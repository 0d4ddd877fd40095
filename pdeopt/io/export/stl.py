"""Triangles in binary STL, which holds them in single precision."""

import math

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError
from pdeopt.io.export.triangles import Triangles

_HEADER = b"Binary STL from pdeopt".ljust(80)
RECORD = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attributes", "<u2")])


def as_stl(triangles: Triangles) -> bytes:
    """The contents of the file.

    Raises:
        ProblemError: Rounding would flatten a triangle.
    """
    if not survive_rounding(triangles):
        raise ProblemError(
            "STL's single precision cannot resolve the cells of this mesh. Move the mesh nearer "
            "to the origin, change its unit of length, or remove its thinnest cells."
        )
    records = np.zeros(len(triangles), RECORD)
    records["vertices"] = triangles
    normals = _normals(records["vertices"].astype(np.float64))
    records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return _HEADER + len(records).to_bytes(4, "little") + records.tobytes()


def survive_rounding(triangles: Triangles) -> bool:
    """Whether every triangle is too high for single precision to flatten it."""
    single, reach = np.finfo(np.float32), abs(triangles).max(axis=(1, 2))
    if np.any(reach > single.max):
        return False
    spacing = single.eps * np.maximum(reach, single.tiny)
    base = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    return bool(np.all(np.linalg.norm(_normals(triangles), axis=1) > math.sqrt(3) * spacing * base))


def _normals(triangles: Triangles) -> NDArray[np.float64]:
    """As long as twice the area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
