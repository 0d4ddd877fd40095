"""A Model at one control: the state eliminated, and total derivatives by adjoints."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pdeopt.core.abilities.state import ApproximateState
from pdeopt.core.equations import Block, substitute_backward, substitute_forward
from pdeopt.core.errors import NotFiniteError, StateSolveError
from pdeopt.core.model import HessianProduct, Model
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.solver import LinearSolveError


class Point:
    """The values f(x) and c(x), and their derivatives when asked for. Collective.

    Raises:
        StateSolveError: If a value is not finite.
    """

    def __init__(self, model: Model, x: Array, u: Array) -> None:
        self.model, self.x, self.u = model, x, u
        _require_finite(model, "the state", u)
        self.objective = model.objective(x, u)
        _require_finite(model, "the objective", self.objective)
        self.constraints = model.constraints(x, u)
        _require_finite(model, "a constraint", self.constraints)
        self._lagrangians: list[Lagrangian] = []

    @classmethod
    def solve(cls, model: Model, x: Array, guess: Array | None = None) -> Self:
        """Solve the state equation at x."""
        model.counts.state_solves += not ApproximateState.of(model)
        with solving_state():
            return cls(model, x, model.solve_state(x, guess))

    def moved_to(self, x: Array) -> Self:
        """Another point, whose state is sought from this one's."""
        return self.solve(self.model, x, self.u)

    @cached_property
    def sensitivity(self) -> "Sensitivity":
        """The first derivatives."""
        return Sensitivity(self.model, self.x, self.u)

    @property
    def plain(self) -> "Lagrangian":
        """The objective alone."""
        return self.lagrangian(np.zeros_like(self.constraints))

    def lagrangian(self, multipliers: Array, weight: float = 1.0) -> "Lagrangian":
        """The function weight * f + λᵀc. The last few are remembered, with their adjoints."""
        layout = self.model.limits.layout
        for known in self._lagrangians:
            if known.weight == weight and not layout.any(known.multipliers != multipliers):
                return known
        fresh = Lagrangian(self.sensitivity, weight, multipliers.copy())
        self._lagrangians = [fresh, *self._lagrangians[:2]]
        return fresh


class Sensitivity:
    """Products with total first derivatives, at one solve each. Collective."""

    def __init__(self, model: Model, x: Array, u: Array) -> None:
        self.model, self._x, self._u = model, x, u
        self.partials = model.linearize(x, u)
        self._has_state = model.bounds.layout.any(len(u) > 0)

    @cached_property
    def residual(self) -> Array:
        """R at this point."""
        return self.model.residual(self._x, self._u)

    def through(self, blocks: Sequence[Block]) -> Self:
        """The same, but with these blocks' solves in the place of the true ones."""
        solves = partial(substitute_forward, blocks), partial(substitute_backward, blocks)
        return self.with_solves(*solves)

    def with_solves(self, solve: Apply, transposed: Apply) -> Self:
        """The same, but with these in the place of the true ones."""
        other = copy(self)
        other.partials = replace(self.partials, solve=solve, solve_transposed=transposed)
        return other

    def tangent(self, dx: Array) -> Array:
        """The change of state that goes with a change of control."""
        return self._solve(self.partials.solve, -(self.partials.residual_x @ dx))

    def jacobian(self, dx: Array) -> Array:
        """A dx, for the reduced constraint Jacobian A."""
        return self.partials.constraints_x @ dx + self.partials.constraints_u @ self.tangent(dx)

    def jacobian_transposed(self, multipliers: Array) -> Array:
        """Aᵀ λ."""
        return self.pull_back(0.0, 0.0, multipliers)[0]

    def pull_back(
        self, by_x: Array | float, by_u: Array | float, multipliers: Array
    ) -> tuple[Array, Array]:
        """The total derivative of g + λᵀc from the partial ones of g, and the adjoint state."""
        partials = self.partials
        rhs = -(by_u + partials.constraints_u.T @ multipliers)
        adjoint = self._solve(partials.solve_transposed, rhs)
        total = by_x + partials.constraints_x.T @ multipliers + partials.residual_x.T @ adjoint
        _require_finite(self.model, "a derivative", total)
        return total, adjoint

    def _solve(self, solve: Apply, rhs: Array) -> Array:
        if not self._has_state:
            return rhs
        _require_finite(self.model, "a derivative", rhs)
        with solving_state():
            return solve(rhs)


@dataclass(frozen=True)
class Response:
    """What a Hessian W of the Lagrangian and a Jacobian A make of a step s.

    Attributes:
        constraints: A s.
        curvature: This rank's share of sᵀW s.
        pull_back: Gives W s + Aᵀ y for any y.
    """

    constraints: Array
    curvature: float
    pull_back: Apply


class Lagrangian:
    """The reduced function σ f(x) + λᵀc(x) near a point. Collective.

    Attributes:
        derivative: The total derivative, a dual vector.
        adjoint: The ψ that makes σ f + ψᵀR + λᵀc stationary in the state.
    """

    def __init__(self, sensitivity: Sensitivity, weight: float, multipliers: Array) -> None:
        self.sensitivity, self.weight, self.multipliers = sensitivity, weight, multipliers
        partials = sensitivity.partials
        self.derivative, self.adjoint = sensitivity.pull_back(
            weight * partials.objective_x, weight * partials.objective_u, multipliers
        )

    @cached_property
    def second_partials(self) -> HessianProduct:
        """The second derivative of σ f + ψᵀR + λᵀc in (x, u)."""
        return self.sensitivity.partials.hessian(self.weight, self.adjoint, self.multipliers)

    @cached_property
    def defect(self) -> float:
        """ψᵀR: what the value lacks, to first order, where the state is only approximate."""
        return self.sensitivity.model.bounds.layout.dot(self.adjoint, self.sensitivity.residual)

    def respond(self, dx: Array, by: Sensitivity | None = None) -> Response:
        """The second-order adjoints of Dener's section 2.3.1: one solve now, one to pull back."""
        sensitivity, partials = by or self.sensitivity, self.sensitivity.partials
        sensitivity.model.counts.hessian_products += 1
        du = sensitivity.tangent(dx)
        by_x, by_u = self.second_partials(dx, du)
        return Response(
            partials.constraints_x @ dx + partials.constraints_u @ du,
            float(by_x @ dx + by_u @ du),
            lambda multipliers: sensitivity.pull_back(by_x, by_u, multipliers)[0],
        )

    def kkt_product(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """(W dx + Aᵀ dy, A dx), for the reduced Hessian W and Jacobian A, in two solves."""
        response = self.respond(dx)
        return response.pull_back(dy), response.constraints

    def penalised_hessian(self, dx: Array, stiffness: Array) -> Array:
        """The product (W + Aᵀ diag(stiffness) A) dx, in the same two solves."""
        response = self.respond(dx)
        return response.pull_back(stiffness * response.constraints)

    def hessian(self, dx: Array, by: Sensitivity | None = None) -> Array:
        """The product W dx, in two solves: the true ones, or those of another Sensitivity."""
        return self.respond(dx, by).pull_back(np.zeros_like(self.multipliers))


def _require_finite(model: Model, what: str, values: Array | float) -> None:
    """A Model checks its own operations, so this finds what arises in combining them."""
    if not model.bounds.layout.finite(values):
        raise NotFiniteError(
            f"{what} is NaN or infinite, by an overflow; bound the control, or state the problem "
            "in units that keep its numbers moderate"
        )


@contextmanager
def solving_state() -> Iterator[None]:
    """Report a failed linear solve as a failure of the state equation."""
    try:
        yield
    except LinearSolveError as error:
        raise StateSolveError(f"a solve with the state Jacobian failed ({error})") from error
