"""How well shaped the cells of a mesh are."""

from itertools import combinations
from math import factorial

import numpy as np

from pdeopt.linalg.layout import Array


def cell_quality(corners: Array) -> Array:
    """The mean ratio of each simplex: 1 if it is equilateral, and 0 if it is flat.

    It is the geometric over the arithmetic mean of the squared singular values of the map from an
    equilateral cell, as in Liu and Joe, "On the shape of tetrahedra from bisection".

    Args:
        corners: Their coordinates, by cell and corner.
    """
    dim = corners.shape[1] - 1
    edges = corners[:, 1:] - corners[:, :1]
    gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    volume = np.sqrt(gram.clip(0.0)) / factorial(dim)
    pairs = list(combinations(range(dim + 1), 2))
    mean_square = sum(((corners[:, i] - corners[:, j]) ** 2).sum(axis=1) for i, j in pairs)
    of_unit_cell = np.sqrt((dim + 1) / 2**dim) / factorial(dim)
    return (volume / of_unit_cell) ** (2 / dim) * len(pairs) / mean_square


def tensor_cell_quality(corners: Array) -> Array:
    """That of each quadrilateral or hexahedron: 1 for a square or a cube, and 0 if it is flat.

    It is the least mean ratio at any corner, of the map from a unit cube's edges to those there.

    Args:
        corners: Their coordinates, by cell and corner, in Basix's order.
    """
    dim, least = corners.shape[1].bit_length() - 1, np.ones(len(corners))
    for corner in range(2**dim):
        edges = corners[:, [corner ^ 2**axis for axis in range(dim)]] - corners[:, [corner]]
        gram = edges @ edges.transpose(0, 2, 1)
        ratio = dim * np.linalg.det(gram).clip(0.0) ** (1 / dim) / np.trace(gram, axis1=1, axis2=2)
        least = np.minimum(least, ratio)
    return least
