"""The boundary of a design space."""

from typing import NamedTuple, Self

import numpy as np

from pdeopt.io.export.triangles import of_mesh
from pdeopt.io.mesh import sides
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.whole import WholeMesh


class Walls(NamedTuple):
    """Lines or triangles that face out of it."""

    x: Points
    facets: Indices

    @classmethod
    def of(cls, space: WholeMesh) -> Self:
        """A curved one is taken as straight between its nodes."""
        if space.kind.dim == 3:
            x, numbers = np.unique(of_mesh(space).reshape(-1, 3), axis=0, return_inverse=True)
            return cls(x, numbers.reshape(-1, 3))
        edges = sides.boundary(sides.right_handed(space))
        chains = np.column_stack([edges[:, 0], edges[:, 2:], edges[:, 1]])
        facets = np.stack([chains[:, :-1], chains[:, 1:]], axis=2).reshape(-1, 2)
        is_clockwise = np.linalg.det(space.x[facets] - space.x[0]).sum() < 0
        return cls(space.x, facets[:, ::-1] if is_clockwise else facets)

    def enclose(self, points: Points) -> np.ndarray:
        """Whether each point lies within them, by its winding number."""
        turns = []
        for point in points:
            arms = self.x[self.facets] - point
            arms /= np.linalg.norm(arms, axis=2, keepdims=True)
            cosines = np.vecdot(arms, np.roll(arms, 1, axis=1))
            # In space it is half the solid angle, by Van Oosterom and Strackee's formula.
            across = cosines[:, 0] if len(point) == 2 else 1 + cosines.sum(axis=1)
            turns.append(np.arctan2(np.linalg.det(arms), across).sum())
        return np.array(turns) > np.pi
