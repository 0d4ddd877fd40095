"""Meng's filtered plate, with a solver of its own that offers only products and solves."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, SuperLU, splu
from scipy.spatial import KDTree

import pdeopt as po

type Array = np.ndarray

LENGTH, HEIGHT, LOAD = 200.0, 100.0, 1500.0
MODULUS, POISSON, ALLOWABLE = 70e3, 0.3, 300.0
DENSITY = 54 / (LENGTH * HEIGHT)
RADIUS = 2.2  # Of the filter, in cells.

# Strains and stresses are (xx, yy, xy), with the engineering shear strain.
HOOKE = (
    MODULUS
    / (1 - POISSON**2)
    * np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
)
VON_MISES = HOOKE @ np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3]]) @ HOOKE / ALLOWABLE**2


class FilteredPlate(po.Model):
    """The lightest plane-stress cantilever with 1 - (σ/σ_max)² ≥ 0 in every bilinear cell.

    The thickness and the strain both pass through a conic filter. The state is the displacement of
    the nodes off the clamped edge. No second derivative is offered, so they are differenced.
    """

    def __init__(self, nx: int) -> None:
        ny, h = nx // 2, LENGTH / nx
        areas = np.full(nx * ny, h**2)
        super().__init__(
            start=np.full(nx * ny, 4.901),
            bounds=(0.1, 10.0),
            limits=(np.zeros(nx * ny), None),
            weights=areas,
            constraint_weights=areas,
        )
        self._factors = lru_cache(maxsize=2)(self._factor)
        cells = np.indices((nx, ny)).reshape(2, -1).T
        self.filter = _conic_filter(cells)
        self.masses = DENSITY * areas @ self.filter

        # `to_cells` copies the free displacements to each cell's four corners.
        corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
        nodes = (cells[:, None] + corners) @ (ny + 1, 1)
        dofs = (2 * nodes[..., None] + (0, 1)).ravel()
        self.to_cells = sp.eye_array(2 * (nx + 1) * (ny + 1), format="csr")[dofs][:, 2 * (ny + 1) :]

        gauss = 0.5 + (corners - 0.5) / np.sqrt(3)
        self.stiffness = (
            sum(b.T @ HOOKE @ b for b in (_strain(corners, p, h) for p in gauss)) * h**2 / 4
        )
        self.strain = _strain(corners, np.array([0.5, 0.5]), h)

        # The load is spread evenly over the lowest eighth of the right edge.
        loaded = np.convolve(np.ones(ny // 8), [0.5, 0.5]) / (ny // 8)
        self.load = np.zeros((nx, ny + 1, 2))
        self.load[-1, : len(loaded), 1] = -LOAD * loaded

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Solve K(x) u = load."""
        return self._factors(x.tobytes()).solve(self.load.ravel())

    def objective(self, x: Array, u: Array) -> float:
        """The mass."""
        return self.masses @ x

    def residual(self, x: Array, u: Array) -> Array:
        """K(x) u - load."""
        return self._forces(self.filter @ x, u) - self.load.ravel()

    def constraints(self, x: Array, u: Array) -> Array:
        """The margin of each cell."""
        strains = self._strains(u)
        return 1 - np.sum(strains @ VON_MISES * strains, axis=1)

    def linearize(self, x: Array, u: Array) -> po.Linearization:
        """Products with the partial derivatives. K is symmetric, so one solve serves for both."""
        thickness, by_strain = self.filter @ x, -2 * self._strains(u) @ VON_MISES
        unit_forces = self._by_cell(u) @ self.stiffness

        def solve(rhs: Array) -> Array:
            return self._factors(x.tobytes()).solve(rhs)

        return po.Linearization(
            objective_x=self.masses,
            residual_x=LinearOperator(
                (len(u), len(x)),
                matvec=lambda dx: self._forces(self.filter @ dx, u),
                rmatvec=lambda w: np.sum(unit_forces * self._by_cell(w), axis=1) @ self.filter,
                dtype=float,
            ),
            residual_u=LinearOperator(
                (len(u), len(u)),
                matvec=lambda du: self._forces(thickness, du),
                rmatvec=lambda w: self._forces(thickness, w),
                dtype=float,
            ),
            constraints_u=LinearOperator(
                (len(x), len(u)),
                matvec=lambda du: np.sum(by_strain * self._strains(du), axis=1),
                rmatvec=lambda w: self._from_cells(
                    self.filter.T @ (w[:, None] * by_strain) @ self.strain
                ),
                dtype=float,
            ),
            solve=solve,
            solve_transposed=solve,
        )

    def _by_cell(self, u: Array) -> Array:
        return (self.to_cells @ u).reshape(-1, 8)

    def _from_cells(self, values: Array) -> Array:
        return self.to_cells.T @ values.ravel()

    def _strains(self, u: Array) -> Array:
        return self.filter @ (self._by_cell(u) @ self.strain.T)

    def _forces(self, thickness: Array, u: Array) -> Array:
        return self._from_cells(thickness[:, None] * (self._by_cell(u) @ self.stiffness))

    def _factor(self, x: bytes) -> SuperLU:
        self.counts.factorizations += 1
        cellwise = sp.kron(sp.diags_array(self.filter @ np.frombuffer(x)), self.stiffness)
        return splu(sp.csc_array(self.to_cells.T @ cellwise @ self.to_cells), "MMD_AT_PLUS_A", 0.0)


def _strain(corners: Array, point: Array, h: float) -> Array:
    """The strain at a point of the unit square, from the displacements of the corners."""
    factors = np.where(corners, point, 1 - point)
    by_x, by_y = ((2 * corners - 1) * factors[:, ::-1] / h).T
    zero = np.zeros(4)
    return np.array([[by_x, zero], [zero, by_y], [by_y, by_x]]).transpose(0, 2, 1).reshape(3, 8)


def _conic_filter(cells: Array) -> sp.csr_array:
    tree = KDTree(cells)
    near = tree.sparse_distance_matrix(tree, RADIUS, output_type="ndarray")
    cone = sp.csr_array((RADIUS - near["v"], (near["i"], near["j"])))
    return sp.diags_array(1 / cone.sum(axis=1)) @ cone


def problem(nx: int = 16) -> po.Model:
    """State the problem. The paper has nx = 16, 32 and 64.

    Args:
        nx: Cells along the plate, a multiple of 16. There are half as many across it.
    """
    if nx <= 0 or nx % 16:
        raise po.ProblemError(f"nx must be a positive multiple of 16, to fit the load; got {nx}.")
    return FilteredPlate(nx)
