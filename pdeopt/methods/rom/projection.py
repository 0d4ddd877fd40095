"""Linear solves within the span of earlier solutions, corrected with earlier factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pdeopt.core.equations import Block
from pdeopt.linalg.cg import Ball, steihaug
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.pod import Galerkin, Snapshots
from pdeopt.linalg.self_adjoint import KnownSolutions
from pdeopt.linalg.solver import is_symmetric
from pdeopt.linalg.sparse import SparseMatrix

_CAPACITY = 30  # Snapshots in a basis.
_GROWTH = 40  # Corrections that may join them, before the space is built afresh.
_FACTORIZATION = 50  # Its cost in triangular solves. Counts, unlike times, repeat from run to run.
_MOST_CORRECTIONS = 30
_SWEEPS = 10  # Steps of a smoother. Together they cost about half a triangular solve in 3D.
_ROUNDING = 1e-13

# Hessian products only shape the step, so their solves may be rough.
_ROUGH = 0.4
_SHORT_RUN = 20  # Beyond so many at one point, a Krylov method needs them more accurate.
_MOST_ROUGH_CORRECTIONS = 2
_UNCHECKED = 4  # Those that do without the factors, after one that had no need of them.


@dataclass
class Policy:
    """What the equations of one run share.

    Attributes:
        snapshots: How many full solutions come before the first reduced one.
        energy: The share of the snapshots' energy that the modes keep.
        accuracy: The relative error that a state or an adjoint may have. None for projection
            without corrections, as in the paper.
    """

    snapshots: int
    energy: float
    accuracy: float | None

    @property
    def capacity(self) -> int | None:
        """How many snapshots a basis keeps. Without corrections it keeps them all."""
        return None if self.accuracy is None else max(_CAPACITY, self.snapshots)


class SnapshotStore:
    """What the solves of one equation leave to later ones: snapshots, and one set of factors.

    Attributes:
        snapshots: Those of the state, and those of the adjoint.
        anchor: The Jacobian whose factors make the corrections.
        widest: The most vectors that a space may have when a solve begins.
    """

    anchor: Block

    def __init__(
        self, layout: Layout, policy: Policy, snapshots: tuple[Snapshots, Snapshots]
    ) -> None:
        self.layout, self.policy, self.snapshots = layout, policy, snapshots
        self.widest = np.inf if policy.capacity is None else policy.capacity + _GROWTH
        self._costs = [0]  # At each point since the anchor, corrections beyond one for each solve.

    @property
    def is_sampling(self) -> bool:
        """Whether the first snapshots are still being taken."""
        return self.snapshots[0].count < self.policy.snapshots

    def renew(self, block: Block) -> None:
        """Correct with this block's factors from now on."""
        self.anchor, self._costs = block, [0]

    def move_to(self, block: Block) -> None:
        """Begin a new point. Factor there if the last cost more than the mean, factors included."""
        if self._costs[-1] > (_FACTORIZATION + sum(self._costs)) / len(self._costs):
            self.renew(block)
        else:
            self._costs.append(0)

    def count_correction(self) -> None:
        """Note a correction that fresh factors would have spared."""
        self._costs[-1] += 1


class Projection:
    """The solves with one Jacobian. Each leaves its directions to those that follow. Collective."""

    def __init__(self, store: SnapshotStore, block: Block) -> None:
        self.block, self._store, self._layout = block, store, store.layout
        self._spaces: dict[bool, Galerkin] = {}
        self._products = self._trusted_until = 0

    @property
    def size(self) -> int:
        """The number of vectors that span the state."""
        return self._spaces[False].size if False in self._spaces else 0

    def solve(
        self,
        rhs: Array,
        *,
        adjoint: bool = False,
        roughly: bool = False,
        guess: Array | None = None,
    ) -> Array:
        """Solve to the policy's accuracy, with new factors if the old ones no longer serve."""
        if adjoint and self._known and (solution := self._known.find(rhs)) is not None:
            return solution
        store, block, transposed = self._store, self.block, adjoint and not self._known
        is_factored = store.anchor is block and not block.cycle
        is_full = is_factored or store.is_sampling
        solution = None if is_full else self._reduced(rhs, transposed, roughly, guess)
        if solution is None:
            if store.anchor is not block:
                store.renew(block)
            solution = (block.solve_transposed if transposed else block.solve)(rhs)
        if store.policy.accuracy is not None:
            store.snapshots[transposed].add(solution)
        if self._known and not adjoint:
            self._known.add(rhs, solution)
        return solution

    def norm(self, load: Array, response: Array) -> float:
        """Like the energy norm, but nothing cancels if the operator is not definite."""
        return float(np.sqrt(self._layout.sum(np.abs(load * response))))

    def _reduced(
        self, rhs: Array, transposed: bool, roughly: bool, guess: Array | None
    ) -> Array | None:
        """Project, and widen the space by approximate answers to the full residual.

        The change that a correction makes measures the error that there was before it.
        """
        store, space = self._store, self._space(transposed)
        accuracy, anchor = store.policy.accuracy, store.anchor
        if accuracy is None:
            return space.solve(rhs)[0]
        if guess is not None:
            space.extend(guess)
        solution, residual = space.solve(rhs)
        if roughly:
            self._products += 1
            accuracy = _ROUGH * min(1.0, _SHORT_RUN / self._products) ** 2
            if self._smooth(space, residual):
                solution, residual = space.solve(rhs)
                if self._products <= self._trusted_until:
                    return solution
        correct = (anchor.cycle or (anchor.solve, anchor.solve_transposed))[transposed]
        accuracy = max(accuracy, _ROUNDING)
        for count in range(1, _MOST_CORRECTIONS + 1):
            if not space.extend(correction := correct(residual)):
                is_exact = self.norm(residual, correction) <= accuracy * self.norm(rhs, solution)
                return solution if is_exact else None
            change, remaining = space.solve(residual)
            if not roughly and self._smooth(space, remaining):
                change, remaining = space.solve(residual)
            error, solution, residual = self.norm(residual, change), solution + change, remaining
            if error <= accuracy * self.norm(rhs, solution):
                if roughly and count == 1:
                    self._trusted_until = self._products + _UNCHECKED
                return solution
            if roughly and count == _MOST_ROUGH_CORRECTIONS:
                return solution
            store.count_correction()
        return None

    def _smooth(self, space: Galerkin, residual: Array) -> bool:
        """Widen the space by a few steps of Jacobi-CG, if the matrix allows it.

        A change of material is local, and so is most of the error that old factors leave.
        """
        if (diagonal := self._positive_diagonal) is None:
            return False
        smoothed = steihaug(
            self.block.diagonal.__matmul__,
            residual,
            preconditioner=lambda dual: dual / diagonal,
            ball=Ball(Metric(self._layout, diagonal), 1e100),
            tolerance=1e-3,
            max_iterations=_SWEEPS,
        )
        return space.extend(
            smoothed.direction if smoothed.stop is Stop.NEGATIVE_CURVATURE else smoothed.x
        )

    def _space(self, transposed: bool) -> Galerkin:
        if transposed not in self._spaces or self._spaces[transposed].size > self._store.widest:
            store, operator = self._store, self.block.diagonal
            modes = store.snapshots[transposed].modes(store.policy.energy)
            self._spaces[transposed] = Galerkin(
                self._layout, operator.T if transposed else operator, modes
            )
        return self._spaces[transposed]

    @cached_property
    def _known(self) -> KnownSolutions | None:
        matrix = self.block.diagonal
        if isinstance(matrix, SparseMatrix) and is_symmetric(matrix):
            return KnownSolutions(matrix)
        return None

    @cached_property
    def _positive_diagonal(self) -> Array | None:
        """That of a symmetric matrix, if it is positive."""
        if not self._known:
            return None
        diagonal = cast(SparseMatrix, self.block.diagonal).diagonal()
        return None if self._layout.any(diagonal <= 0) else diagonal
