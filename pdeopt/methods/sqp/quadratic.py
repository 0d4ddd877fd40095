"""The quadratic program at one iterate."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import HessianProduct
from pdeopt.core.optimality import Residuals, kkt_residuals
from pdeopt.core.point import Point
from pdeopt.core.scaled import units_at
from pdeopt.ingredients.barrier.terms import BarrierTerms
from pdeopt.linalg.layout import Array
from pdeopt.methods.sqp.augmented import AugmentedSystem
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.state_metric import StateMetric

type Multipliers = tuple[Array, Array]  # ψ for R, and λ for the equalities among c.

_NEARLY_SINGULAR = 30.0  # The gain of one mode over the others.


class QuadraticModel:
    """The barrier problem near a point, with least-squares multipliers. Collective.

    Args:
        point: The control and the state.
        barriers: The terms for bounds and inequalities.
        state_metric: Gives the state's inner product.
        guess: Multipliers to start from.
        solves: For the augmented systems.

    Attributes:
        gradient: The Lagrangian's derivative by z = (x, u).
        defect: B C.
    """

    def __init__(
        self,
        point: Point,
        barriers: BarrierTerms,
        state_metric: StateMetric,
        guess: Multipliers,
        solves: Solves,
    ) -> None:
        self.point, self.barriers = point, barriers
        self._model, self._partials = point.model, point.sensitivity.partials
        self._barrier_gradient, self._of_inequalities = (
            barriers.gradient(point),
            barriers.multipliers(point),
        )
        self._curvature = barriers.curvature(point)
        self.multipliers = guess
        controls = barriers.metric(point, self._second)
        self._states, self._inverse = state_metric.at(point)
        self.system = AugmentedSystem(point, controls, self._states, self._inverse)
        self.multipliers = self.moved_multipliers(
            solves.multiplier_change(self.system, self._gradient())
        )
        self.gradient = self._gradient()
        self.value, self.defect = self.evaluate(point)

    @property
    def determines_state(self) -> bool:
        """Whether the state equation can be solved for the state without harm."""
        return self._inverse.outlier < _NEARLY_SINGULAR

    @property
    def constraint_multipliers(self) -> Array:
        """Those of the equalities and the inequalities together."""
        return self.multipliers[1] + self._of_inequalities

    @cached_property
    def residuals(self) -> Residuals:
        """The KKT residuals of the true problem, with those of the state and adjoint equations."""
        states, (adjoint, _) = self._states, self.multipliers
        multipliers, bounds = self.constraint_multipliers, self._model.bounds
        sizes = np.maximum(bounds.sizes(self.point.x, bounds.is_free), 1.0)
        units = replace(units_at(self.point), control=sizes)
        adjoint = adjoint - self._inverse.backward(self.split(self.gradient)[1])
        by_x, by_u = self._partials.gradient(1.0, adjoint, multipliers)
        reduced = kkt_residuals(self.point, multipliers, units, by_x)
        rest = states.norm(states.riesz(by_u)) / units.objective(self.point.objective)
        return replace(
            reduced,
            stationarity=float(np.hypot(reduced.stationarity, rest)),
            infeasibility=max(reduced.infeasibility, states.norm(self.defect[: len(by_u)])),
        )

    @property
    def change_to_feasibility(self) -> float:
        """How much the value would change if the state equation were met."""
        return abs(
            self.reduction(self.system.followed(self.system.steps.layout.zeros(), self.defect))
        )

    def split(self, vector: Array) -> list[Array]:
        """The control's and the state's part."""
        return np.split(vector, [len(self.point.x)])

    def hessian(self, step: Array) -> Array:
        """The product with the Hessian of the barrier problem's Lagrangian. It takes no solve."""
        self._model.counts.hessian_products += 1
        (dx, du), (of_bounds, of_limits) = self.split(step), self._curvature
        by_x, by_u = self._hessian(dx, du)
        if self.barriers.has_inequalities:
            loads = of_limits * self._constraint_change(dx, du)
            by_x = by_x + self._partials.constraints_x.T @ loads
            by_u = by_u + self._partials.constraints_u.T @ loads
        return np.concatenate([by_x + of_bounds * dx, by_u])

    def reduction(self, step: Array) -> float:
        """The decrease that a step should bring. Barriers are not quadratic, and enter exactly."""
        self._model.counts.hessian_products += 1
        point, barriers, (dx, du) = self.point, self.barriers, self.split(step)
        total = self._model.bounds.layout.sum
        change = total((self.gradient + np.concatenate(self._hessian(dx, du)) / 2) @ step)
        if not barriers.is_empty:
            dc = self._constraint_change(dx, du)
            after = barriers.value(point.x + dx, point.constraints + dc)
            change += after - barriers.value(point.x, point.constraints)
            change -= total(self._barrier_gradient @ dx + self._of_inequalities @ dc)
        return -change

    def moved_multipliers(self, y: Array) -> Multipliers:
        """The multipliers after a change of y."""
        (adjoint, others), changes = self.multipliers, self.system.multipliers(y)
        return adjoint + changes[0], others + changes[1]

    def point_after(self, step: Array) -> Point:
        """The point that a step leads to. No equation is solved."""
        dx, du = self.split(step)
        return Point(self._model, self.point.x + dx, self.point.u + du)

    def evaluate(self, point: Point) -> tuple[float, Array]:
        """The Lagrangian and the defect at any point, with the multipliers and the B from here."""
        limits, (adjoint, others) = self._model.limits, self.multipliers
        residual = self._model.residual(point.x, point.u)
        if not limits.layout.finite(residual):
            raise StateSolveError("the residual is NaN or infinite")
        violation = limits.equality_violation(point.constraints)
        priced = limits.layout.sum(adjoint @ residual + others @ violation)
        value = point.objective + self.barriers.value(point.x, point.constraints) + priced
        return value, self.system.defect(residual, violation)

    @cached_property
    def _hessian(self) -> HessianProduct:
        return self._second()

    def _constraint_change(self, dx: Array, du: Array) -> Array:
        return self._partials.constraints_x @ dx + self._partials.constraints_u @ du

    def _second(self) -> HessianProduct:
        return self._partials.hessian(1.0, self.multipliers[0], self.constraint_multipliers)

    def _gradient(self) -> Array:
        by_x, by_u = self._partials.gradient(1.0, self.multipliers[0], self.constraint_multipliers)
        if not self._model.bounds.layout.finite(by_x, by_u):
            raise StateSolveError("a derivative is NaN or infinite")
        return np.concatenate([by_x + self._barrier_gradient, by_u])
