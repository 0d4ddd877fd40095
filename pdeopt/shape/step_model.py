"""The model of the augmented Lagrangian that gives a step, and judges a design."""

import numpy as np
from scipy.linalg import eigh

from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array, Layout
from pdeopt.linalg.stopwatch import timed
from pdeopt.shape.chart import Chart
from pdeopt.shape.expansion import Expansion
from pdeopt.shape.guards import SLACK
from pdeopt.shape.subproblem import Penalty, minimiser

# The r of each guard and each bound. They are linear, and so can be too stiff to need an estimate.
_GUARD, _BOUND = 3e3, 1e9
_ACROSS = 10.0  # The curvature that is added across an active limit, for each unit of multiplier.


class StepModel:
    """The function gᵀs + ½ sᵀH s + ½ Σ r dist²(c + A s + y / r, limits) of a step s. Collective.

    The constraints' rows are followed by those of the parameters' bounds, and on rank 0 by the
    guards.

    Args:
        point: The design.
        multipliers: The estimates y, in the user's units.
        stiffness: The r of each constraint.
        chart: That around the design.
        expansion: The problem in its coordinates.
        most: The largest size of each next estimate, in its units.
    """

    def __init__(
        self,
        point: Point,
        multipliers: Array,
        stiffness: Array,
        chart: Chart,
        expansion: Expansion,
        most: Array | float,
    ) -> None:
        self.point, self.chart, self.expansion, self._most = point, chart, expansion, most
        limits, units = point.model.limits, expansion.units
        self._count, self._per_multiplier = len(multipliers), units.constraints / units.variation
        self._guards, guard_jacobian, of_guards = self._guard_rows()
        self._jacobian = np.vstack([expansion.jacobian, guard_jacobian])
        estimates = multipliers * self._per_multiplier
        # The force of a constraint that cannot be met is large, and must not win.
        pull = stiffness * limits.violation(point.constraints) / units.constraints
        of_guards = of_guards * max(limits.layout.sum(abs(estimates) + abs(pull) / 10), 1.0)

        def joined(own: Array, others: Array | float) -> Array:
            return np.append(own, np.full(len(self._guards), others))

        self._penalty = Penalty(
            joined(limits.lower / units.constraints, -np.inf),
            joined(limits.upper / units.constraints, 0.0),
            joined(estimates, 0.0),
            joined(stiffness, of_guards),
            Layout(limits.layout.comm, len(self._jacobian)),
        )
        self._last_step: Array = np.zeros(len(expansion.gradient))
        self._values = self._values_at(point, self._last_step)
        self._hessian = self._convex_hessian()

    @timed("subproblems")
    def step(self, damping: float, trial: tuple[Point, Array] | None = None) -> tuple[Array, Array]:
        """The minimiser with the term ½ μ sᵀM s, and the values that it is to give the rows.

        A trial, with the step that has led to it, corrects them to second order.
        """
        values = self._values_at(*trial) - self._jacobian @ trial[1] if trial else self._values
        gradient, hessian = self.expansion.gradient, self._hessian + damping * self.expansion.energy
        step = minimiser(gradient, hessian, self._penalty, values, self._jacobian, self._last_step)
        self._last_step = step
        return step, values + self._jacobian @ step

    def promised(self, step: Array, values: Array) -> float:
        """The fall of the augmented Lagrangian, by the model."""
        return self._penalty(self._values) - self._penalty(values) - self._change(step)

    def gained(self, trial: Point, step: Array) -> float:
        """Its true fall."""
        fall = (self.point.objective - trial.objective) / self.expansion.units.variation
        return fall + self._penalty(self._values) - self._penalty(self._values_at(trial, step))

    def multipliers(self, values: Array) -> Array:
        """The constraints' next estimates, in the user's units."""
        own = self._penalty.multipliers(values)[: self._count]
        return own.clip(-self._most, self._most) / self._per_multiplier

    def residuals(self, step: Array, values: Array) -> Residuals:
        """Those of the design, if this step is Newton's."""
        penalty, share, count = self._penalty, self._per_objective, self._count
        multipliers = penalty.multipliers(values)
        gaps = abs(self._values - np.where(multipliers > 0, penalty.upper, penalty.lower))
        violations = abs(self._values - np.clip(self._values, penalty.lower, penalty.upper))
        violations[count:] = np.maximum(violations[count:] - SLACK, 0.0)
        gaps[count:] = np.maximum(-self._guards, 0.0)
        return Residuals(
            stationarity=0.0,
            complementarity=share * penalty.layout.dot(abs(multipliers), np.minimum(gaps, 1.0)),
            infeasibility=penalty.layout.max(violations),
            decrement=share * abs(self._change(step)),
        )

    def width_price(self) -> float:
        """The share of the objective that each `length` of least width costs, by the last step."""
        values = self._values + self._jacobian @ self._last_step
        forces = self._penalty.multipliers(values)[len(values) - len(self.chart.guards) :]
        is_here = self._penalty.layout.comm.rank == 0
        return self._per_objective * self._penalty.layout.sum(is_here * forces[: self.chart.widths])

    @property
    def _per_objective(self) -> float:
        units = self.expansion.units
        return units.variation / units.objective(self.point.objective)

    def _change(self, step: Array) -> float:
        return float((self.expansion.gradient + self._hessian @ step / 2) @ step)

    def _values_at(self, point: Point, step: Array) -> Array:
        own = point.constraints / self.expansion.units.constraints
        return np.append(own, self._guards + self._jacobian[self._count :] @ step)

    def _guard_rows(self) -> tuple[Array, ...]:
        """Their values, their Jacobian and their stiffness."""
        bounds, chart, count = self.point.model.bounds, self.chart, len(self.chart.energy)
        of_parameters = self.expansion.directions[:, count:]
        entries, columns = np.nonzero(of_parameters)
        x, sizes = self.point.x[entries], of_parameters[entries, columns]
        rows = np.eye(len(self.expansion.gradient))[count + columns]
        parts: list[tuple[Array, Array]] = [
            ((x - bounds.upper[entries]) / sizes, rows),
            ((bounds.lower[entries] - x) / sizes, -rows),
        ]
        if bounds.layout.comm.rank == 0:
            padding = [(0, 0), (0, of_parameters.shape[1])]
            parts.append((chart.guards, np.pad(chart.guard_jacobian, padding)))
        values, jacobian = map(np.concatenate, zip(*parts, strict=True))
        stiffness = np.where(np.arange(len(values)) < 2 * len(entries), _BOUND, _GUARD)
        return tuple(each[np.isfinite(values)] for each in (values, jacobian, stiffness))

    def _convex_hessian(self) -> Array:
        """With its eigenvalues made positive, once those across the active limits are raised.

        No step goes that way, so at an optimum this changes little where it matters.
        """
        weights, energy = abs(self._penalty.estimates), self.expansion.energy
        rows = self._jacobian[weights > 0] * np.sqrt(weights[weights > 0, None])
        across = _ACROSS * self._penalty.layout.total(rows.T @ rows)
        values, vectors = eigh(self.expansion.hessian + across, energy)
        duals = energy @ vectors
        return (duals * abs(values)) @ duals.T
