"""Reads STL files back, without the code that wrote them."""

from mpi4py import MPI

import numpy as np

from pdeopt.core.errors import on_root

COMM = MPI.COMM_WORLD


def closed_surface(path):
    """The triangles of the file, which must be sound and meet in pairs along opposite edges."""
    content = on_root(COMM, path.read_bytes)
    records = np.frombuffer(content, [("rows", "<f4", (4, 3)), ("rest", "<u2")], offset=84)
    assert int.from_bytes(content[80:84], "little") == len(records) > 0
    assert not content.startswith(b"solid")  # which would announce the text format
    normals, triangles = records["rows"][:, 0], records["rows"][:, 1:].astype(float)
    areas = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    sizes = np.linalg.norm(areas, axis=1, keepdims=True)
    assert sizes.min() > 0
    np.testing.assert_allclose(normals, areas / sizes, atol=1e-6)

    points, numbers = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    start = numbers.reshape(-1, 3)
    end = np.roll(start, 1, axis=1)
    forward, backward = start * len(points) + end, end * len(points) + start
    assert len(np.unique(forward)) == forward.size
    assert np.array_equal(np.sort(forward, axis=None), np.sort(backward, axis=None))
    return triangles


def volume(triangles):
    """Positive if the surface faces outward."""
    return np.linalg.det(triangles - triangles[0, 0]).sum() / 6


def area(triangles):
    return np.linalg.norm(np.cross(*np.diff(triangles, axis=1).swapaxes(0, 1)), axis=1).sum() / 2
