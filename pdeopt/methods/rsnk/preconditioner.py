"""The preconditioner of Dener's section 3.5, which mimics a step of MDF."""

import numpy as np

from pdeopt.core.model import Model
from pdeopt.linalg.krylov import Arnoldi
from pdeopt.linalg.layout import Array
from pdeopt.methods.rsnk.couplings import Couplings
from pdeopt.methods.rsnk.design import BlockBfgs, LearntState
from pdeopt.methods.rsnk.flecs import Subspace
from pdeopt.methods.rsnk.quadratic import QuadraticModel

MOST_VARIABLES = 500
MOST_ROWS = 32  # Each takes an adjoint solve at every step.
_SHORT = 10


class Preconditioner:
    """Eliminates the coupling variables, and solves a model of what is left. Collective.

    Few design variables get a learnt Hessian, with the true rows of a few constraints. Otherwise
    the Hessian is taken to be the inner product, and the rows those of the identity.

    Attributes:
        keeps_constraints: Whether all that it gives meets the linearised equalities, if any.
        has_all_rows: Whether it has the true rows of all constraints.
    """

    def __init__(self, model: Model, couplings: Couplings, learnt: LearntState | None) -> None:
        self.couplings, limits = couplings, model.limits
        self._layout, self._weights = limits.layout, limits.metric.weights
        own = np.arange(limits.layout.owned) < couplings.rows.start
        self._is_equality = own & ~limits.is_free
        equalities = self._layout.sum(self._is_equality)

        learns = learnt is not None and couplings.is_exact and equalities <= MOST_ROWS
        self.has_all_rows = learns and self._layout.sum(own & limits.is_limited) <= MOST_ROWS
        self.keeps_constraints = learns or (couplings.is_exact and not equalities)
        self._design = None
        if learnt and learns:
            self._design = BlockBfgs(model.bounds.metric, learnt)
            is_row = own & limits.is_limited if self.has_all_rows else self._is_equality
            numbers = np.concatenate(self._layout.comm.allgather(self._layout.indices[is_row]))
            self._picks = 1.0 * (numbers[:, None] == self._layout.indices)

    @property
    def has_learnt(self) -> bool:
        """Whether it knows something of the Hessian."""
        return self._design is not None and self._design.state.has_learnt

    def prepare(self, at: QuadraticModel, radius: float) -> Array:
        """Get ready for a Krylov solve. Returns the shift of the Hessian that suits the radius."""
        self._controls, self._has_barriers = at.metrics.steps, not at.barriers.is_empty
        self._reduced: list[Array] = []
        if self._design is None:
            return self._controls.layout.zeros()
        slopes = np.zeros((len(self._picks), self._controls.layout.owned))
        self._adjoints = np.zeros_like(self._picks)
        for row, pick in enumerate(self._picks):
            slopes[row], self._adjoints[row] = self.couplings.reduced(
                self.couplings.jacobian_transposed(pick)
            )
        of_bounds, of_limits = at.curvature
        elasticity = self._layout.total(
            self._picks @ (1 / np.where(of_limits > 0, of_limits, np.inf))
        )
        self._design.prepare(self._controls, of_bounds, slopes, elasticity)
        shift = self._design.shift_for(radius, gradient := self._design.allgather(at.gradient))
        return self._design.own_part(np.full_like(gradient, shift))

    def __call__(self, vector: Array) -> Array:
        """The product with (G, C), both primal vectors."""
        couplings, (top, bottom) = self.couplings, np.split(vector, [self._controls.layout.owned])
        gradient, duals = self._controls @ top, self._is_equality * self._weights * bottom
        if self._design is None:
            if self._layout.any(self._is_equality) and couplings.exist:
                gradient = gradient - couplings.jacobian_transposed(duals)
            gradient, adjoint = couplings.reduced(gradient)
            step, duals = self._controls.riesz(gradient), duals - adjoint
        else:
            gradient, adjoint = couplings.reduced(gradient)
            self._reduced.append(self._design.allgather(gradient))
            violation = self._layout.total((self._picks + self._adjoints) @ bottom)
            whole, forces = self._design.solve(self._reduced[-1], violation)
            step = self._design.own_part(whole)
            duals = forces @ (self._is_equality * self._picks + self._adjoints) - adjoint
        return np.concatenate([couplings.completed(step, bottom), duals / self._weights])

    def learn(self, space: Arnoldi) -> None:
        """Keep what a Krylov solve has found out about the reduced Hessian.

        Barriers must be weighed against it from the start. Without them learning waits for a long
        solve: short ones have smooth directions, which serve better than Newton's at first.
        """
        least = 0 if self.has_learnt or self._has_barriers else _SHORT
        if self._design is None or len(space.Z) <= least:
            return
        size = self._controls.layout.owned
        last, _ = self.couplings.reduced(self._controls @ space.V[-1, :size])
        images = space.H.T @ np.array([*self._reduced, self._design.allgather(last)])
        steps, duals = np.hsplit(np.array(space.Z), [size])
        forces = self._layout.total(self._weights * duals @ self._picks.T)
        # Only combinations that keep the couplings are directions of the reduced space.
        mismatches = space.V[:-1, size:][:, self.couplings.rows]
        gram = mismatches * self._weights[self.couplings.rows] @ mismatches.T
        squares, axes = np.linalg.eigh(self._layout.total(gram))
        kept = axes[:, squares < 1e-8].T
        self._design.learn(kept @ self._design.allgather(steps), kept @ images, kept @ forces)

    def correction(self, error: Array, space: Subspace) -> Array:
        """A step that removes an error from the equalities, and from the rows that it has."""
        couplings = self.couplings
        if self._design is None:
            step = space.correction(self._is_equality * error)
        else:
            violation = self._layout.total((self._picks + self._adjoints) @ -error)
            step = self._design.own_part(self._design.correction(violation))
        return couplings.completed(step, -error)
