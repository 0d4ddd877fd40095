"""What the preconditioner takes for the KKT matrix of a few design variables."""

import numpy as np
import scipy.linalg

from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.metric import Metric

_FLATTEST = 1e-8  # The least curvature, as a share of the greatest.
_DEPENDENT = 1e-10
_SKEW = 1e-2  # The least cosine between a step and its image for which BFGS is safe.


class LearntDesign:
    """A dense model B of the reduced Hessian, learnt from the Krylov products of earlier steps.

    Barriers change too fast to be learnt, so they are added as they are, and so are a few
    constraints. Every rank holds it all. See Morales and Nocedal, "Automatic preconditioning by
    limited memory quasi-Newton updating".

    Args:
        metric: The control's inner product M.
        count: How many of this rank's entries, the first ones, are design variables.

    Attributes:
        has_learnt: Until it has, B is M.
    """

    lasting = "has_learnt factor:x"

    def __init__(self, metric: Metric, count: int) -> None:
        self._layout, self._weights = Layout(metric.layout.comm, count), metric.weights
        units = map(self.mine, np.eye(self._layout.size))
        self._metric = self.gathered(np.array([metric @ unit for unit in units]))
        self._hessian, self.has_learnt = self._metric, False

    @property
    def factor(self) -> Array:
        """The F of B = FᵀF, whose rows are vectors of the control."""
        values, axes = self._layout.comm.bcast(np.linalg.eigh(self._hessian))
        return np.array(list(map(self.mine, (axes * np.sqrt(values.clip(0))).T)))

    @factor.setter
    def factor(self, rows: Array) -> None:
        self._hessian = (whole := self.gathered(rows)).T @ whole

    def gathered(self, vectors: Array) -> Array:
        """The design variables of all ranks, from a vector or rows of them. Collective."""
        parts = self._layout.comm.allgather(vectors[..., : self._layout.owned])
        return np.concatenate(parts, axis=-1)

    def mine(self, whole: Array) -> Array:
        """This rank's part, padded to a vector of the control."""
        return np.pad(whole[self._layout.indices], (0, len(self._weights) - self._layout.owned))

    def prepare(self, region: Metric, of_bounds: Array, rows: Array, give: Array) -> None:
        """Set the matrix [[B + diag(of_bounds), rowsᵀ], [rows, −diag(give)]]. Collective.

        Args:
            region: That of the trust region, which is M and a diagonal.
            of_bounds: The barrier's stiffness.
            rows: Those of the reduced Jacobian.
            give: One over the stiffness of each, and zero for an equality.
        """
        self._region = self._metric + np.diag(self.gathered(region.weights - self._weights))
        self._barrier = np.diag(self.gathered(of_bounds))
        self._rows, self._give = self.gathered(rows), give
        self._curvatures, self._axes = scipy.linalg.eigh(
            self._hessian + self._barrier, self._region
        )
        self._curvatures = np.maximum(self._curvatures, 1e-16 * self._curvatures[-1])
        self._slopes, self._shift = self._rows @ self._axes, 0.0

    def shift_for(self, radius: float, gradient: Array) -> float:
        """Add the multiple of the region's matrix that keeps the step within it. Returns that."""
        self._shift, none = 0.0, np.zeros(len(self._give))
        while (
            self.has_learnt and np.linalg.norm(self._solve(gradient @ self._axes, none)[0]) > radius
        ):
            self._shift = 2 * self._shift or self._curvatures[0]
        return self._shift

    def solve(self, gradient: Array, violation: Array) -> tuple[Array, Array]:
        """The step, and the force in each row."""
        step, forces = self._solve(gradient @ self._axes, violation)
        return self._axes @ step, forces

    def correction(self, violation: Array) -> Array:
        """The step of least energy that changes the rows so, as far as they are stiff."""
        return self.solve(np.zeros(self._layout.size), violation)[0]

    def learn(self, steps: Array, images: Array, forces: Array) -> None:
        """Take in products with the KKT matrix, by a block form of BFGS.

        Args:
            steps: Their primal parts, in rows.
            images: The first block row of the products, with the shift.
            forces: Their dual parts, which are zero for inequalities.
        """
        forces = forces + steps @ self._rows.T / np.where(self._give > 0, self._give, np.inf)
        images = images - forces @ self._rows - steps @ (self._barrier + self._shift * self._region)
        curvatures, mixtures = _ritz_pairs(steps @ images.T, steps @ self._hessian @ steps.T)
        if not self.has_learnt and (curvatures > 0).any():
            scale = np.exp(np.log(curvatures[curvatures > 0]).mean())
            self._hessian = scale * self._hessian
            curvatures, mixtures = curvatures / scale, mixtures / np.sqrt(scale)
        self.has_learnt = True

        old, images = self._hessian @ steps.T @ mixtures, images.T @ mixtures
        lengths = np.sqrt(np.sum(images * np.linalg.solve(self._hessian, images), axis=0))
        sizes = np.abs(curvatures)
        is_safe = curvatures > _SKEW * lengths  # Along the others, B takes on the size alone.
        new = np.where(is_safe, images, old * np.maximum(sizes, _SKEW))
        new /= np.sqrt(np.where(is_safe, sizes, np.maximum(sizes, _SKEW)))
        values, axes = scipy.linalg.eigh(self._hessian - old @ old.T + new @ new.T, self._metric)
        duals = self._metric @ axes
        self._hessian = duals * np.maximum(values, _FLATTEST * values[-1]) @ duals.T

    def _solve(self, gradient: Array, violation: Array) -> tuple[Array, Array]:
        """In the axes, where all but the rows is diagonal."""
        curvatures = self._curvatures + self._shift
        responses = self._slopes / curvatures
        schur = responses @ self._slopes.T + np.diag(self._give)
        scale = 1 / np.sqrt(np.where(np.diag(schur) > 0, np.diag(schur), np.inf))
        inverse = np.linalg.pinv(np.outer(scale, scale) * schur, 1e-14, hermitian=True)
        forces = scale * (inverse @ (scale * (responses @ gradient - violation)))
        return gradient / curvatures - forces @ responses, forces


def _ritz_pairs(matrix: Array, gram: Array) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors of unit length, of a matrix projected on dependent vectors."""
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    squares, axes = np.linalg.eigh(np.outer(scale, scale) * gram)
    is_kept = squares > _DEPENDENT * squares.max(initial=0.0)
    basis = scale[:, None] * axes[:, is_kept] / np.sqrt(squares[is_kept])
    values, axes = np.linalg.eigh(basis.T @ (matrix + matrix.T) @ basis / 2)
    return values, basis @ axes
