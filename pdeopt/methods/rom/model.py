"""The reduced-order Model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pdeopt.core.abilities.state import ApproximateState, Structure
from pdeopt.core.abilities.wrapping import Ability, ExtendedModel, Wrapping
from pdeopt.core.equations import Block, Kind, substitute_backward, substitute_forward
from pdeopt.core.model import Linearization, Model
from pdeopt.core.point import Point
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.linalg.layout import Array
from pdeopt.methods.rom.equation import ReducedEquation
from pdeopt.methods.rom.projection import Policy
from pdeopt.methods.rom.snapshots import SnapshotSets


class ReducedModel(ExtendedModel):
    """A Model whose dear equations are solved approximately. Its residual is still the full one.

    Beside one that must be factored again and again, an equation with a constant Jacobian is cheap,
    and stays as it is. That spares a filter, whose solution is as varied as the control.
    """

    def __init__(self, full: Model, policy: Policy, snapshots: SnapshotSets) -> None:
        self.full, self.counts = full, full.counts
        self.start, self.bounds, self.limits = full.start, full.bounds, full.limits
        equations = Structure.required_of(full).equations()
        dear = {equation.kind for equation in equations} & {Kind.LINEAR, Kind.NONLINEAR}
        self._equations = [
            ReducedEquation(each, policy, pair) if each.kind in (dear or {Kind.CONSTANT}) else each
            for each, pair in zip(equations, snapshots.pairs, strict=True)
        ]
        self._reduced = [each for each in self._equations if isinstance(each, ReducedEquation)]

    def abilities(self) -> Sequence[Ability]:
        """Its equations are the full model's, with the dear ones reduced."""
        structure = replace(Structure.required_of(self.full), equations=lambda: self._equations)
        return [ApproximateState(), structure]

    def wrapping(self) -> Wrapping:
        """It changes the solves alone."""
        return Wrapping(inner=[self.full])

    @property
    def size(self) -> int:
        """The number of vectors in the latest bases."""
        return sum(equation.size for equation in self._reduced)

    @property
    def is_sampling(self) -> bool:
        """Whether the first snapshots are still being taken."""
        return any(equation.store.is_sampling for equation in self._reduced)

    def anchored(self, full: Merit) -> Point:
        """Learn from a point of the full model, and give it as a point of this one."""
        x, u = full.point.x, full.point.u
        for equation in self._reduced:
            equation.anchor_at(x, u, full.lagrangian.adjoint)
        return Point(self, x, u)

    def rough_blocks(self, x: Array, u: Array) -> list[Block]:
        """Those for Hessian products, which may be less accurate than the gradient."""
        return [
            each.rough_block(x, u) if isinstance(each, ReducedEquation) else each.block(x, u)
            for each in self._equations
        ]

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """Solve one equation after another."""
        assert guess is not None
        u = guess.copy()
        for equation in self._equations:
            u[equation.part] = equation.root(x, u)
        return u

    def objective(self, x: Array, u: Array) -> float:
        """The full model's."""
        return self.full.objective(x, u)

    def residual(self, x: Array, u: Array) -> Array:
        """The full model's."""
        return self.full.residual(x, u)

    def constraints(self, x: Array, u: Array) -> Array:
        """The full model's."""
        return self.full.constraints(x, u)

    def linearize(self, x: Array, u: Array) -> Linearization:
        """The full model's derivatives, with reduced solves."""
        blocks = [equation.block(x, u) for equation in self._equations]
        return replace(
            self.full.linearize(x, u),
            solve=partial(substitute_forward, blocks),
            solve_transposed=partial(substitute_backward, blocks),
        )
