"""The homotopy map, and the merit function whose minimisers are its zeros.

Its zeros form a primal-dual interior-point path. With everything per unit weight, the map is

    ∇f + Aᵀy + τ (x - x₀) - z_lower + z_upper = 0      for the control x,
                      - y - z_lower + z_upper = 0      for the slacks s,
                          c - s - ε (y - y₀)  = 0      for the constraints,
                                          d z = τ      for each distance d to a limit,

where τ and ε are multiples of ν. At ν = 0 these are the KKT conditions. For ν > 0 the constraints
are elastic, so they can always be met, and the anchor (x₀, y₀) keeps the unknowns from straying.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.records import ConstraintVector, Like
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.linalg.layout import Array


@dataclass(frozen=True)
class PrimalDual:
    """The unknowns of the map. The multipliers y and z are densities."""

    point: Point
    slacks: ConstraintVector
    y: ConstraintVector
    z: Annotated[Array, Like.CONTROL_AND_CONSTRAINTS]

    @cached_property
    def v(self) -> Array:
        """The control, then the slacks."""
        return np.concatenate([self.point.x, self.slacks])

    @cached_property
    def lagrangian(self) -> Lagrangian:
        """The function f + ⟨y, c⟩."""
        return self.point.lagrangian(self.point.model.limits.metric.weights * self.y)

    @property
    def violation(self) -> Array:
        """The difference c − s."""
        return self.point.constraints - self.slacks

    @cached_property
    def infeasibility(self) -> float:
        """The norm of the violation."""
        return self.point.model.limits.metric.norm(self.violation)


class MeritValues(NamedTuple):
    """What a line search compares.

    Attributes:
        mismatch: The norm of the elastic constraints' residual.
        objective: The function that the zeros of the map minimise subject to those constraints.
        merit: The function that they minimise without constraints, from Forsgren and Gill,
            "Primal-dual interior methods for nonconvex nonlinear programming".
    """

    mismatch: float
    objective: float
    merit: float


@dataclass(frozen=True)
class HomotopyMap:
    """The map at one ν, with ε = elasticity × ν and the anchor (x₀, y₀). Collective."""

    barrier: Barrier
    nu: float
    elasticity: float
    x0: Array
    y0: Array

    @property
    def epsilon(self) -> float:
        """The ε of the elastic constraints. Any stiffer, and rounding error would swamp y."""
        return max(self.elasticity * self.nu, 1e-12)

    @cached_property
    def tau(self) -> float:
        """The weight τ of the barrier and the anchor, which keeps up with large multipliers."""
        weights = self.barrier.layout.split(self.barrier.weights)[1]
        return self.nu * max(1.0, self.barrier.layout.dot(weights * self.y0, self.y0) ** 0.5)

    def gradient(self, at: PrimalDual) -> Array:
        """The derivative in v of f + ⟨y, c - s⟩ + ½ τ ‖x - x₀‖²."""
        pull = at.point.model.bounds.metric @ (at.point.x - self.x0)
        return np.concatenate(
            [at.lagrangian.derivative + self.tau * pull, -at.lagrangian.multipliers]
        )

    def mismatch(self, at: PrimalDual) -> Array:
        """The residual of the elastic constraints."""
        return at.violation - self.epsilon * (at.y - self.y0)

    def residual(self, at: PrimalDual) -> float:
        """How far a position is from the path. Large multipliers earn a looser stationarity."""
        barrier, norm = self.barrier, at.point.model.limits.metric.norm
        stationarity = (
            self.gradient(at) / barrier.weights + barrier.force(at.z)
        ) * ~barrier.is_fixed
        centrality = (barrier.distances(at.v) * at.z - self.tau) * barrier.exists
        return max(
            barrier.layout.sum(barrier.weights * stationarity**2) ** 0.5 / max(1.0, norm(at.y)),
            barrier.layout.sum(barrier.weights * centrality**2) ** 0.5 * self.nu / self.tau,
            norm(self.mismatch(at)),
        )

    def merit_values(self, at: PrimalDual) -> MeritValues:
        """The values that a line search compares."""
        model, epsilon = at.point.model, self.epsilon
        norm, violation = model.limits.metric.norm, at.violation
        straying = model.bounds.metric.norm(at.point.x - self.x0)
        smooth = at.point.objective + self.tau * (straying**2 / 2 + self.barrier.value(at.v))
        mismatch = norm(self.mismatch(at))
        penalty = (at.infeasibility**2 + mismatch**2) / (2 * epsilon)
        pairing = model.limits.layout.dot(model.limits.metric @ self.y0, violation)
        return MeritValues(
            mismatch, smooth + epsilon / 2 * norm(at.y) ** 2, smooth + pairing + penalty
        )

    def slopes(self, at: PrimalDual, dv: Array, dy: Array) -> MeritValues:
        """The derivatives of `merit_values` along a step that solves the linearised constraints."""
        barrier, limits, epsilon = self.barrier, at.point.model.limits, self.epsilon
        pressure = barrier.weights * barrier.force(self.tau / barrier.distances(at.v))
        mismatch = self.mismatch(at)
        size, multipliers = limits.metric.norm(mismatch), at.lagrangian.multipliers
        # The violation changes by ε dy - mismatch, which saves a product with the Jacobian.
        along = barrier.layout.dot(self.gradient(at) + pressure, dv)
        return MeritValues(
            mismatch=-size,
            objective=along + limits.layout.dot(multipliers, mismatch),
            merit=along + limits.layout.dot(limits.metric @ mismatch, dy) - 2 * size**2 / epsilon,
        )
