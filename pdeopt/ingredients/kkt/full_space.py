"""The sparse KKT matrix in control, state and their multipliers: an exact preconditioner."""

import numpy as np

from pdeopt.backend.petsc import mumps
from pdeopt.core.model import Hessian, HessianProduct, Linearization, Model
from pdeopt.core.point import Lagrangian, Point
from pdeopt.ingredients.kkt.reduced import ReducedKKT
from pdeopt.linalg.equilibrate import equilibrate
from pdeopt.linalg.krylov import fgmres
from pdeopt.linalg.layout import Array, Layout, Stack
from pdeopt.linalg.solver import Blocks, LinearSolveError, SparseSolver
from pdeopt.linalg.sparse import SparseMatrix

CONTROL, MULTIPLIER, STATE, ADJOINT = range(4)
_PIVOT_THRESHOLDS = (1e-6, 1e-3, 1e-1)
_TRUSTED_ERROR = 1e-5


def sparse_jacobian(partials: Linearization) -> Blocks:
    """The first partial derivatives by block, with those left out that are not sparse matrices."""
    blocks = {
        (MULTIPLIER, CONTROL): partials.constraints_x,
        (MULTIPLIER, STATE): partials.constraints_u,
        (ADJOINT, CONTROL): partials.residual_x,
        (ADJOINT, STATE): partials.residual_u,
    }
    return {key: block for key, block in blocks.items() if isinstance(block, SparseMatrix)}


def sparse_hessian(second: HessianProduct) -> Blocks:
    """The second partial derivatives by block, likewise."""
    if not isinstance(second, Hessian):
        return {}
    blocks = {(CONTROL, CONTROL): second.xx, (CONTROL, STATE): second.xu, (STATE, STATE): second.uu}
    return {key: block for key, block in blocks.items() if isinstance(block, SparseMatrix)}


def offers_matrices(lagrangian: Lagrangian) -> bool:
    """Whether all seven partial derivatives are sparse matrices."""
    first, second = lagrangian.sensitivity.partials, lagrangian.second_partials
    return len(sparse_jacobian(first)) + len(sparse_hessian(second)) == 7


class FullSpaceSolver:
    """Solves through an LDLᵀ factorization of the KKT matrix in (x, λ, u, ψ). Collective.

    Eliminating the state u and the adjoint ψ from that matrix leaves the reduced one, so a solve
    with zeros in their rows is an exact reduced solve. They add as many positive eigenvalues as
    negative ones, so the pivots also tell whether the reduced system is that of a minimum.
    """

    def __init__(self, point: Point) -> None:
        model, states = point.model, Layout(point.model.bounds.layout.comm, len(point.u))
        controls, constraints = model.bounds.layout, model.limits.layout
        self._layout = Stack(states.comm, [controls, constraints, states, states])
        self._thresholds = list(_PIVOT_THRESHOLDS)
        self._solver = _solver_for(self._layout)
        self._solver.set_pivot_threshold(self._thresholds.pop(0))
        self._scaled_for: Lagrangian | None = None

    def prepare(self, kkt: ReducedKKT) -> None:
        """Factor the matrix, and note whether its inertia is that of a minimum."""
        self._kkt = kkt
        controls, constraints, states, _ = self._layout.parts
        blocks = {
            **sparse_jacobian(kkt.lagrangian.sensitivity.partials),
            **sparse_hessian(kkt.lagrangian.second_partials),
            (MULTIPLIER, MULTIPLIER): SparseMatrix.diagonal_of(constraints, -kkt.dual),
        }
        if self._scaled_for is not kkt.lagrangian:
            self._scaled_for, self._state_scales = kkt.lagrangian, _state_scales(blocks, kkt.model)
        ones = np.ones(controls.owned)
        blocks[CONTROL, CONTROL] += kkt.model.bounds.metric.matrix.scaled(kkt.shift * ones, ones)
        blocks[CONTROL, CONTROL] += SparseMatrix.diagonal_of(controls, kkt.primal)

        self._scale = np.concatenate([np.sqrt(kkt.weights), *self._state_scales])
        scales = self._layout.split(self._scale)
        kkt.model.counts.kkt_factorizations += 1
        try:
            self._solver.factor(
                {(i, j): b.scaled(scales[i], scales[j]) for (i, j), b in blocks.items()}
            )
        except LinearSolveError:
            self.is_convex = False
            return
        self.is_convex = self._solver.negative_eigenvalues() <= constraints.size + states.size
        # Bold pivots on an indefinite state operator can spoil the signs too.
        if not self.is_convex and self._thresholds and self._error() > _TRUSTED_ERROR:
            self._factor_more_carefully()

    def solve(self, rhs: Array) -> Array:
        """Solve the reduced system by FGMRES, which makes up for bold pivots and inexact solves."""
        while True:
            kkt = self._kkt
            solution = fgmres(
                kkt,
                rhs,
                preconditioner=self._precondition,
                layout=kkt.layout,
                weights=kkt.weights,
                tolerance=1e-6,
                max_iterations=10,
            )
            kkt.model.counts.krylov_iterations += solution.iterations
            if solution.residual < 1e-3 or not self._thresholds:
                return solution.x
            self._factor_more_carefully()
            if not self.is_convex:
                return solution.x

    def _factor_more_carefully(self) -> None:
        self._solver.set_pivot_threshold(self._thresholds.pop(0))
        self.prepare(self._kkt)

    def _error(self) -> float:
        """The relative residual that the factors leave of a random right-hand side."""
        kkt, roots = self._kkt, np.sqrt(self._kkt.weights)
        probe = kkt.layout.noise()
        image = roots * kkt(self._precondition(probe / roots))
        return kkt.layout.norm(image - probe) / kkt.layout.norm(probe)

    def _precondition(self, rhs: Array) -> Array:
        padded = self._layout.zeros()
        padded[: len(rhs)] = rhs
        return (self._scale * self._solver.solve(self._scale * padded))[: len(rhs)]


def _solver_for(layout: Stack) -> SparseSolver:
    """A solver whose ordering keeps u and ψ together: neither can be pivoted without the other."""
    controls, constraints, states, _ = layout.parts
    options = mumps.NO_SCALING  # The matrix comes scaled.
    if layout.any(controls.owned != constraints.owned):
        # Nested dissection leaves the two in one separator, where minimum degree parts them.
        return SparseSolver(layout, symmetric=True, options=options | mumps.NESTED_DISSECTION)
    # With a constraint for each control, all entries pair up, and the analysis is on the pairs.
    first, second = 2 * np.arange(controls.owned), 2 * (controls.owned + np.arange(states.owned))
    return SparseSolver(
        layout,
        symmetric=True,
        block_size=2,
        positions=np.concatenate([first, first + 1, second, second + 1]),
        options=options | mumps.ANALYSIS_IN_PAIRS,
    )


def _state_scales(blocks: Blocks, model: Model) -> tuple[Array, Array]:
    """Factors for u and ψ that make ∂R/∂u of order one, and couple both equally to the rest."""
    by_row, by_column = equilibrate(blocks[ADJOINT, STATE])

    def typical(sums: Array) -> float:
        layout, positive = model.bounds.layout, sums[sums > 0]
        count = layout.sum(sums > 0)
        return float(np.exp(layout.sum(np.log(positive)) / count)) if count else 0.0

    of_x, of_c = np.sqrt(model.bounds.metric.weights), np.sqrt(model.limits.metric.weights)
    adjoint_coupling = typical(by_row * (abs(blocks[ADJOINT, CONTROL]) @ (1 / of_x)))
    state_coupling = max(
        typical(of_c * (abs(blocks[MULTIPLIER, STATE]) @ by_column)),
        np.sqrt(typical(by_column * (abs(blocks[STATE, STATE]) @ by_column))),
    )
    if adjoint_coupling and state_coupling:
        balance = np.sqrt(adjoint_coupling / state_coupling)
    else:
        balance = adjoint_coupling or 1 / (state_coupling or 1.0)
    return by_column * balance, by_row / balance
