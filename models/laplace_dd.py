"""Laplace's equation on overlapping subdomains, each of which is a discipline."""

from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import pdeopt as po
from pdeopt.models.common.checks import require_counts

N = 15  # Nodes along a subdomain's side. Neighbours share two rows of them.
NODES = np.arange(N * N).reshape(N, N)  # By column, then by row.


def problem(
    nx: int = 2,
    ny: int = 2,
    architecture: str = "idf",
    solver: str = "jacobi",
    alpha: float = 1e-10,
    tolerance: float = 1e-10,
) -> po.Coupled:
    """Find the values on the left of the unit square that give u = 4y(1 − y) on the right.

    The right is insulated, and u = 0 above and below. This is Dener's section 3.6.1.

    Args:
        nx: Subdomains along x.
        ny: Subdomains along y. There are 13 design variables for each.
        architecture: mdf or idf.
        solver: For mdf: jacobi, gauss-seidel or newton.
        alpha: The weight of ½ ∫ d² for the design d. The thesis has none, but then each further
            mode takes 500 times the amplitude, and the objective depends on where a run stops.
        tolerance: For mdf: that of the coupled solves.
    """
    require_counts(1, nx=nx, ny=ny)
    if not 0 <= alpha < np.inf:
        raise po.ProblemError(f"alpha must be zero or positive, not {alpha}.")
    design = po.Parameters(np.zeros((N - 2) * ny))
    parts = {
        f"{i},{j}": Subdomain((i, j), (nx, ny), alpha) for i, j in product(range(nx), range(ny))
    }
    couplings = []
    for name, part in parts.items():
        # A node's value comes from the subdomain that has it in its interior.
        owners = np.clip((part.inputs - 1) // (N - 2), 0, [nx - 1, ny - 1])
        is_left = part.inputs[:, 0] == 0
        if is_left.any():
            choice = np.eye(len(design.values))[part.inputs[is_left, 1] - 1]
            couplings.append(po.Coupling(design, (name, np.flatnonzero(is_left)), choice))
        for owner in np.unique(owners[~is_left], axis=0):
            entries = np.flatnonzero(~is_left & (owners == owner).all(axis=1))
            nodes = NODES[*(part.inputs[entries] - (N - 2) * owner).T]
            couplings.append(po.Coupling((f"{owner[0]},{owner[1]}", nodes), (name, entries)))
    return po.Coupled(
        parts, couplings, architecture=architecture, solver=solver, tolerance=tolerance
    )


class Subdomain(po.Model):
    """Second-order finite differences. The control is the Dirichlet values that are not zero.

    Attributes:
        inputs: For each of those, its column and its row in the whole grid.
    """

    def __init__(self, place: tuple[int, int], partition: tuple[int, int], alpha: float) -> None:
        counts = (N - 2) * np.array(partition) + 1
        (hx, hy), (column, row) = 1 / counts, np.indices((N, N)).reshape(2, -1)
        places = np.column_stack([column, row]) + (N - 2) * np.array(place)
        is_right = places[:, 0] == counts[0]
        is_edge = (row % (N - 1) == 0) | ((column % (N - 1) == 0) & ~is_right)
        is_input = is_edge & (places[:, 1] % counts[1] != 0)
        self.inputs = places[is_input]
        super().__init__(start=np.zeros(len(self.inputs)), weights=hy)

        across = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
        along, identity = across.tolil(), scipy.sparse.eye_array(N)
        along[-1, -2] = -2  # The mirror image, at an insulated side.
        stencil = hy / hx * scipy.sparse.kron(along, identity)
        stencil += hx / hy * scipy.sparse.kron(identity, across)
        inside, edge = (scipy.sparse.diags_array(1.0 * mask) for mask in (~is_edge, is_edge))
        self._matrix = (inside @ stencil + edge).tocsc()
        self._load = scipy.sparse.eye_array(N * N, format="csc")[:, is_input]
        self._weights = hy * (is_right & ~is_edge)
        self._costs = alpha * hy * ((places[:, 0] == 0) & (row % (N - 1) != 0))[is_input]
        self._target = 4 * hy * places[:, 1] * (1 - hy * places[:, 1])

    @cached_property
    def _factors(self) -> scipy.sparse.linalg.SuperLU:
        self.counts.factorizations += 1
        return scipy.sparse.linalg.splu(self._matrix)

    def solve_state(self, x: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """One subdomain solve."""
        self.counts.linear_solves += 1
        return np.asarray(self._factors.solve(self._load @ x))

    def residual(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The difference equations, and the Dirichlet conditions."""
        return np.asarray(self._matrix @ u - self._load @ x)

    def objective(self, x: np.ndarray, u: np.ndarray) -> float:
        """This subdomain's share of ½ ∫ (u − target)² on the right, and of the design's cost."""
        return float(self._weights @ (u - self._target) ** 2 + self._costs @ x**2) / 2

    def linearize(self, x: np.ndarray, u: np.ndarray) -> po.Linearization:
        """Only the objective's derivative varies."""
        xx, uu = map(scipy.sparse.diags_array, (self._costs, self._weights))
        return po.Linearization(
            objective_x=self._costs * x,
            objective_u=self._weights * (u - self._target),
            residual_x=-self._load,
            residual_u=self._matrix,
            solve=self._factors.solve,
            solve_transposed=lambda b: self._factors.solve(b, "T"),
            hessian=lambda weight, *_: po.Hessian(xx=weight * xx, uu=weight * uu),
        )
