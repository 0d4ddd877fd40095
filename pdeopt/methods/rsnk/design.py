"""What the preconditioner takes for the KKT matrix of a few design variables."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy.linalg

from pdeopt.core.records import Like, Packable
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.metric import Metric

_FLATTEST = 1e-8  # The least curvature, as a share of the greatest.
_DEPENDENT = 1e-10
_SKEW = 1e-2  # The least cosine between a step and its image for which BFGS is safe.


class DenseHessian(Packable):
    """A definite matrix in the design variables, which every rank holds whole.

    Args:
        controls: The layout of the control.
        count: How many of this rank's entries, the first ones, are design variables.

    Attributes:
        entries: None until they are set.
    """

    def __init__(self, controls: Layout, count: int) -> None:
        self.layout, self._padding = Layout(controls.comm, count), controls.owned - count
        self.entries: Array | None = None

    def allgather(self, vectors: Array) -> Array:
        """The design variables of all ranks, from a vector or rows of them. Collective."""
        parts = self.layout.comm.allgather(vectors[..., : self.layout.owned])
        return np.concatenate(parts, axis=-1)

    def own_part(self, whole: Array) -> Array:
        """This rank's part, padded to a vector of the control."""
        return np.pad(whole[self.layout.indices], (0, self._padding))

    def pack(self) -> Array | None:
        """The F of FᵀF, whose rows are vectors of the control."""
        if self.entries is None:
            return None
        values, axes = self.layout.comm.bcast(np.linalg.eigh(self.entries))
        return np.array(list(map(self.own_part, (axes * np.sqrt(values.clip(0))).T)))

    def unpack(self, rows: Array) -> None:
        """Take in F."""
        self.entries = (whole := self.allgather(rows)).T @ whole


@dataclass
class LearntState:
    """The model B of the reduced Hessian. Until something has been learnt, it is M."""

    hessian: Annotated[DenseHessian, Like.CONTROL]
    has_learnt: bool = False


class BlockBfgs:
    """A dense model B of the reduced Hessian, learnt from the Krylov products of earlier steps.

    Barriers change too fast to be learnt, so they are added as they are, and so are a few
    constraints. Every rank holds it all. See Morales and Nocedal, "Automatic preconditioning by
    limited memory quasi-Newton updating".

    Args:
        metric: The control's inner product M.
        state: B, which it keeps up to date.
    """

    def __init__(self, metric: Metric, state: LearntState) -> None:
        self.state, self._layout, self._weights = state, state.hessian.layout, metric.weights
        self.allgather, self.own_part = state.hessian.allgather, state.hessian.own_part
        units = map(self.own_part, np.eye(self._layout.size))
        self._metric = self.allgather(np.array([metric @ unit for unit in units]))
        if state.hessian.entries is None:
            state.hessian.entries = self._metric
        self._hessian = state.hessian.entries

    def prepare(self, region: Metric, of_bounds: Array, rows: Array, elasticity: Array) -> None:
        """Set the matrix [[B + diag(of_bounds), rowsᵀ], [rows, −diag(elasticity)]]. Collective.

        Args:
            region: That of the trust region, which is M and a diagonal.
            of_bounds: The barrier's stiffness.
            rows: Those of the reduced Jacobian.
            elasticity: One over the stiffness of each, and zero for an equality.
        """
        self._region = self._metric + np.diag(self.allgather(region.weights - self._weights))
        self._barrier = np.diag(self.allgather(of_bounds))
        self._rows, self._elasticity = self.allgather(rows), elasticity
        self._curvatures, self._axes = scipy.linalg.eigh(
            self._hessian + self._barrier, self._region
        )
        self._curvatures = np.maximum(self._curvatures, 1e-16 * self._curvatures[-1])
        self._slopes, self._shift = self._rows @ self._axes, 0.0

    def shift_for(self, radius: float, gradient: Array) -> float:
        """Add the multiple of the region's matrix that keeps the step within it. Returns that."""
        self._shift, none = 0.0, np.zeros(len(self._elasticity))
        while (
            self.state.has_learnt
            and np.linalg.norm(self._solve(gradient @ self._axes, none)[0]) > radius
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
        forces = forces + steps @ self._rows.T / np.where(
            self._elasticity > 0, self._elasticity, np.inf
        )
        images = images - forces @ self._rows - steps @ (self._barrier + self._shift * self._region)
        curvatures, mixtures = _ritz_pairs(steps @ images.T, steps @ self._hessian @ steps.T)
        if not self.state.has_learnt and (curvatures > 0).any():
            scale = np.exp(np.log(curvatures[curvatures > 0]).mean())
            self._hessian = scale * self._hessian
            curvatures, mixtures = curvatures / scale, mixtures / np.sqrt(scale)
        self.state.has_learnt = True

        old, images = self._hessian @ steps.T @ mixtures, images.T @ mixtures
        lengths = np.sqrt(np.sum(images * np.linalg.solve(self._hessian, images), axis=0))
        sizes = np.abs(curvatures)
        is_safe = curvatures > _SKEW * lengths  # Along the others, B takes on the size alone.
        new = np.where(is_safe, images, old * np.maximum(sizes, _SKEW))
        new /= np.sqrt(np.where(is_safe, sizes, np.maximum(sizes, _SKEW)))
        values, axes = scipy.linalg.eigh(self._hessian - old @ old.T + new @ new.T, self._metric)
        duals = self._metric @ axes
        self._hessian = duals * np.maximum(values, _FLATTEST * values[-1]) @ duals.T
        self.state.hessian.entries = self._hessian

    def _solve(self, gradient: Array, violation: Array) -> tuple[Array, Array]:
        """In the axes, where all but the rows is diagonal."""
        curvatures = self._curvatures + self._shift
        responses = self._slopes / curvatures
        schur = responses @ self._slopes.T + np.diag(self._elasticity)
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
