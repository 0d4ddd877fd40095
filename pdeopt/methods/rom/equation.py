"""One state equation, solved within the span of its earlier solutions."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdeopt.core.equations import Block, Equation, Kind
from pdeopt.linalg.layout import Array
from pdeopt.linalg.pod import Snapshots
from pdeopt.linalg.sparse import Operator
from pdeopt.methods.rom.projection import Policy, Projection, SnapshotStore

_NEWTON_STEPS = 12
_ROUNDING = 1e-12


class ReducedEquation(Equation):
    """The full rows, with a Galerkin projection in the place of each solve."""

    def __init__(
        self, full: Equation, policy: Policy, snapshots: tuple[Snapshots, Snapshots]
    ) -> None:
        self._full, self.store = full, SnapshotStore(full.layout, policy, snapshots)
        self.part, self.layout, self.kind = full.part, full.layout, full.kind
        self._recent: list[tuple[Array, Projection]] = []

    @property
    def size(self) -> int:
        """That of the latest basis for the state."""
        return self._recent[-1][1].size

    def anchor_at(self, x: Array, u: Array, adjoint: Array) -> None:
        """Take snapshots at a point of the full model, and correct with its factors from now on."""
        self.store.renew(self._new_projection(x, u).block)
        for snapshots, vector in zip(self.store.snapshots, (u, adjoint), strict=True):
            snapshots.add(vector[self.part])

    def residual(self, x: Array, u: Array) -> Array:
        """The full residual."""
        return self._full.residual(x, u)

    def coupling(self, x: Array, u: Array) -> Operator | None:
        """The full coupling."""
        return self._full.coupling(x, u)

    def diagonal(self, x: Array, u: Array, *, roughly: bool = False) -> Block:
        """The full rows, with reduced solves."""
        projection = self._projection(x, u)
        solve = partial(projection.solve, roughly=roughly)
        return replace(projection.block, solve=solve, solve_transposed=partial(solve, adjoint=True))

    def rough_block(self, x: Array, u: Array) -> Block:
        """The rows for Hessian products, which may be less accurate than the gradient."""
        return replace(self.diagonal(x, u, roughly=True), coupling=self.coupling(x, u))

    def root(self, x: Array, u: Array) -> Array:
        """One reduced solve if the equation is linear, and Newton's method with them if not."""
        if self.kind is not Kind.NONLINEAR:
            projection = self._new_projection(x, u)
            self.store.move_to(projection.block)
            return projection.solve(-self.residual(x, self.replaced(u, 0.0)), guess=u[self.part])
        if not self.store.is_sampling and (state := self._newton(x, u)) is not None:
            return state
        state = self._full.root(x, u)
        self.store.renew(self._new_projection(x, self.replaced(u, state)).block)
        if self.store.policy.accuracy is not None:
            self.store.snapshots[0].add(state)
        return state

    def _newton(self, x: Array, u: Array) -> Array | None:
        """The state, or None if the steps do not shrink and the full solver has to damp them."""
        state, last = u[self.part], np.inf
        accuracy = max(self.store.policy.accuracy or 1e-8, _ROUNDING)
        for number in range(_NEWTON_STEPS):
            here = self.replaced(u, state)
            if not self.layout.finite(residual := self.residual(x, here)):
                break
            projection = Projection(self.store, self._full.diagonal(x, here))
            if not self.layout.finite(load := projection.block.diagonal @ state):
                break
            if number == 0:
                self.store.move_to(projection.block)
            step = projection.solve(-residual)
            length, state = projection.norm(residual, step), state + step
            if length <= _ROUNDING * (size := projection.norm(load, state)):
                return state
            if not length < last:
                break
            # The next step would be shorter again, by about the same ratio.
            if length * (length / last if number else 1.0) <= accuracy * size:
                return state
            last = length
        return None

    def _projection(self, x: Array, u: Array) -> Projection:
        """That at a point. The iterate's and the trial point's are kept."""
        inputs = self._inputs(x, u)
        for known, projection in reversed(self._recent):
            if not self.layout.any(known != inputs):
                return projection
        return self._new_projection(x, u)

    def _new_projection(self, x: Array, u: Array) -> Projection:
        projection = Projection(self.store, self._full.diagonal(x, u))
        self._recent = [*self._recent[-1:], (self._inputs(x, u), projection)]
        return projection

    def _inputs(self, x: Array, u: Array) -> Array:
        """What the Jacobian may depend on."""
        end = self.part.stop if self.kind is Kind.NONLINEAR else self.part.start
        return np.concatenate([x, u[:end]])
