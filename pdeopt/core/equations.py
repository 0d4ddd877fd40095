"""The state equation as several equations in a row, each solved for its own part of u."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from pdeopt.linalg.layout import Apply, Array, Layout
from pdeopt.linalg.sparse import Operator


class Kind(Enum):
    """How an equation depends on its own part of the state, from the cheapest to the dearest."""

    EXPLICIT = auto()  # The Jacobian is the identity.
    CONSTANT = auto()  # Linear, with one Jacobian for the whole run.
    LINEAR = auto()
    NONLINEAR = auto()


@dataclass(frozen=True)
class Block:
    """One equation's rows of ∂R/∂u. It stays valid while other points are visited.

    Attributes:
        part: The equation's entries of R and of u.
        diagonal: The derivative by those entries.
        solve: Solves with the diagonal block. The first call may factor it.
        solve_transposed: Solves with its transpose.
        cycle: One pass of the preconditioner, and of its transpose, if the solves are iterative.
        coupling: The derivative by the rest of u, or None if there is none.
    """

    part: slice
    diagonal: Operator
    solve: Apply
    solve_transposed: Apply
    cycle: tuple[Apply, Apply] | None = None
    coupling: Operator | None = None

    def held_still(self) -> "Block":
        """The block of a state that does not respond to anything."""
        return Block(self.part, self.diagonal, np.zeros_like, np.zeros_like)


class Equation(ABC):
    """Some rows of R(x, u) = 0, which depend on no part of u that a later equation determines.

    Its methods are collective.

    Attributes:
        part: Its entries of R and of u.
        layout: That of those entries.
        kind: How it depends on them.
    """

    part: slice
    layout: Layout
    kind: Kind

    @abstractmethod
    def residual(self, x: Array, u: Array) -> Array:
        """Its entries of R."""

    @abstractmethod
    def diagonal(self, x: Array, u: Array) -> Block:
        """Its block of ∂R/∂u, without the coupling."""

    def coupling(self, x: Array, u: Array) -> Operator | None:
        """Its derivative by the parts of u that come before it."""
        return None

    def block(self, x: Array, u: Array) -> Block:
        """Its rows of ∂R/∂u."""
        return replace(self.diagonal(x, u), coupling=self.coupling(x, u))

    @abstractmethod
    def root(self, x: Array, u: Array) -> Array:
        """The entries that solve it, sought from those of u.

        Raises:
            StateSolveError: If they are not found.
        """

    def replaced(self, u: Array, entries: Array | float) -> Array:
        """A copy of u with other entries in this equation's part."""
        changed = u.copy()
        changed[self.part] = entries
        return changed


def cycle_of(blocks: Sequence[Block]) -> tuple[Apply, Apply] | None:
    """Substitution with one pass of each preconditioner. None if all the solves are direct."""
    if not any(block.cycle for block in blocks):
        return None
    rough = [
        replace(block, solve=block.cycle[0], solve_transposed=block.cycle[1])
        if block.cycle
        else block
        for block in blocks
    ]
    return partial(substitute_forward, rough), partial(substitute_backward, rough)


def substitute_forward(blocks: Sequence[Block], rhs: Array) -> Array:
    """Solve with the block lower triangular ∂R/∂u. Collective."""
    solution = np.zeros_like(rhs)
    for block in blocks:
        known = 0.0 if block.coupling is None else block.coupling @ solution
        solution[block.part] = block.solve(rhs[block.part] - known)
    return solution


def substitute_backward(blocks: Sequence[Block], rhs: Array) -> Array:
    """Solve with its transpose. Collective."""
    solution = rhs.copy()
    for block in reversed(blocks):
        solution[block.part] = block.solve_transposed(solution[block.part].copy())
        if block.coupling is not None:
            solution -= block.coupling.T @ solution[block.part]
    return solution
