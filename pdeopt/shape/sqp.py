"""The method of a shape run: stabilised SQP in the smooth changes of the boundary.

At each design it takes the exact reduced Jacobian and Hessian along the coordinates of a Chart, and
minimises over the step s

    gᵀs + ½ sᵀ(H + μ M) s + ½ Σ r dist²(c + A s + y / r, limits),

which models an augmented Lagrangian. M is the energy of the mesh's motion, so the damping μ smooths
a step as it shortens it. The new multipliers are those of this subproblem.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from pdeopt.core.errors import StateSolveError
from pdeopt.core.method import Stalled
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.core.records import ConstraintVector
from pdeopt.linalg.layout import Array, Layout, Mask
from pdeopt.linalg.stopwatch import timed
from pdeopt.shape.chart import Atlas, Chart
from pdeopt.shape.expansion import Expansion
from pdeopt.shape.subproblem import Penalty, minimiser

import os
_STIFFNESS = float(os.environ.get("R", 300.0))  # The r of an Integral. The entries of a field share it, as far as handles do.
_GUARD = float(os.environ.get("G", 100.0))  # That of each geometric limit.
_ALONG_LIMITS = float(os.environ.get("RHO", 10.0))
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e10
_CORRECTIONS = 3
_ACCEPTED, _GOOD = 0.1, 0.7  # Shares of the predicted gain.


@dataclass
class State:
    """What one step leaves to the next, on the same mesh or on another.

    Attributes:
        point: The design.
        multipliers: The estimates y, in the user's units.
        damping: The μ to try first.
        mesh: The number of the mesh.
    """

    point: Point
    multipliers: ConstraintVector
    damping: float = 1.0
    mesh: int = 1


class LocalModel:
    """The subproblem at one design. The guards follow the constraints, on rank 0. Collective."""

    def __init__(self, state: State, chart: Chart, expansion: Expansion, is_scalar: Mask) -> None:
        self.point, self.chart, self.expansion = state.point, chart, expansion
        limits, self._units = state.point.model.limits, expansion.units
        self._count, comm = limits.layout.owned, limits.layout.comm
        guard_values, guard_rows = self._guards()
        self._guard_values, self._guard_rows = guard_values, guard_rows
        self._jacobian = np.vstack([expansion.jacobian, guard_rows])
        self._per_multiplier = self._units.constraints / self._units.variation

        def joined(own: Array, of_guards: float) -> Array:
            return np.append(own, np.full(len(guard_values), of_guards))

        self._penalty = Penalty(
            joined(limits.lower / self._units.constraints, -np.inf),
            joined(limits.upper / self._units.constraints, 0.0),
            joined(state.multipliers * self._per_multiplier, 0.0),
            joined(_STIFFNESS / np.where(is_scalar, 1, len(chart.energy)), _GUARD),
            Layout(comm, len(self._jacobian)),
        )
        self._step = np.zeros(len(expansion.gradient))
        self._values = self._values_at(state.point, self._step)
        self._hessian = self._convex_hessian()
        self._start = self._penalty(self._values)

    @timed("subproblems")
    def step(self, damping: float, trial: tuple[Point, Array] | None = None) -> tuple[Array, Array]:
        """The step, and the linearised values there. A trial corrects them to second order."""
        values = self._values
        if trial:
            values = self._values_at(*trial) - self._jacobian @ trial[1]
        hessian = self._hessian + damping * self.expansion.energy
        gradient = self.expansion.gradient
        self._step = minimiser(gradient, hessian, self._penalty, values, self._jacobian, self._step)
        return self._step, values + self._jacobian @ self._step

    def predicted(self, step: Array, values: Array) -> float:
        """The fall of the merit function in the model."""
        smooth = (self.expansion.gradient + self._hessian @ step / 2) @ step
        return float(self._start - self._penalty(values) - smooth)

    def gained(self, point: Point, step: Array) -> float:
        """Its true fall."""
        fall = (self.point.objective - point.objective) / self._units.variation
        return fall + self._start - self._penalty(self._values_at(point, step))

    def multipliers(self, values: Array) -> Array:
        """The constraints' next estimates, in the user's units."""
        return self._penalty.multipliers(values)[: self._count] / self._per_multiplier

    def residuals(self, values: Array) -> Residuals:
        """Those of the design, with the multipliers that go with these linearised values."""
        penalty, layout, units = self._penalty, self._penalty.layout, self._units
        multipliers, share = penalty.multipliers(values), units.variation
        share /= units.objective(self.point.objective)
        derivative = self.expansion.gradient + layout.total(multipliers @ self._jacobian)
        gaps = abs(self._values - np.where(multipliers > 0, penalty.upper, penalty.lower))
        violations = abs(self._values - np.clip(self._values, penalty.lower, penalty.upper))
        return Residuals(
            share * float(abs(derivative).sum()),
            share * layout.dot(abs(multipliers), np.minimum(gaps, 1.0)),
            layout.max(violations),
        )

    def _values_at(self, point: Point, step: Array) -> Array:
        own = point.constraints / self._units.constraints
        return np.append(own, self._guard_values + self._guard_rows @ step)

    def _guards(self) -> tuple[Array, Array]:
        """Those of the geometry, and the parameters' bounds."""
        bounds, count = self.point.model.bounds, len(self.chart.energy)
        directions = self.expansion.directions[:, count:]
        entries, columns = np.nonzero(directions)
        rows = np.eye(len(self.expansion.gradient))[count + columns]
        x, sizes = self.point.x[entries], directions[entries, columns]
        parts = [
            ((x - bounds.upper[entries]) / sizes, rows),
            ((bounds.lower[entries] - x) / sizes, -rows),
        ]
        if bounds.layout.comm.rank == 0:
            padding = [(0, 0), (0, directions.shape[1])]
            parts += [(v, np.pad(a, padding)) for v, a in self.chart.guards.values()]
        values, jacobian = map(np.concatenate, zip(*parts, strict=True))
        return values[np.isfinite(values)], jacobian[np.isfinite(values)]

    def _convex_hessian(self) -> Array:
        """Curvature across the active limits is raised first, since no step goes that way."""
        weights = abs(self._penalty.estimates)
        rows = self._jacobian[weights > 0] * np.sqrt(weights[weights > 0, None])
        hessian = self.expansion.hessian + _ALONG_LIMITS * self._penalty.layout.total(rows.T @ rows)
        values, vectors = eigh(hessian, self.expansion.energy)
        if os.environ.get("DBG"): print("   eig", values[:3].round(3), (values<0).sum(), len(values))
        duals = self.expansion.energy @ vectors
        return (duals * abs(values)) @ duals.T


@dataclass(frozen=True, kw_only=True)
class ShapeSqp:
    """It works in the user's units, on a Model whose control holds every node's displacement.

    Attributes:
        atlas: The Charts of that Model's mesh.
        is_scalar: For each entry of c, whether it is an Integral.
    """

    name: ClassVar[str] = "shape"
    max_iterations: ClassVar[int] = 300
    tol: ClassVar[float] = 1e-3
    atlas: Atlas
    is_scalar: Mask

    def model(self, state: State) -> LocalModel:
        """The subproblem at a design, at one linear solve for each handle."""
        with timed("mesh motion"):
            chart = self.atlas.chart(state.point.x)
        places = self.atlas.places
        expansion = Expansion.at(state.point, state.multipliers, chart, places, self.is_scalar)
        if os.environ.get("DBG"): print("   ", {k: (v.max(initial=-9).round(4), int((v>0).sum())) for k, (v, _) in chart.guards.items()})
        return LocalModel(state, chart, expansion, self.is_scalar)

    def step(self, state: State, model: LocalModel) -> None:
        """Raise the damping until a step gains a share of what it promises."""
        count, damping, failure = len(model.chart.energy), state.damping, None
        while damping < _MOST_DAMPING:
            step, values = model.step(damping)
            if (excess := model.chart.excess(step[:count])) > 1:
                damping *= max(excess, 1.5)
                continue
            try:
                ratio, point, values = _best_trial(model, damping, step, values)
            except StateSolveError as error:
                ratio, failure = -np.inf, error
            if os.environ.get("DBG"): print(f"    mu {damping:.3g} excess {excess:.2f} ratio {ratio:.2f}")
            if ratio >= _ACCEPTED:
                state.point, state.multipliers = point, model.multipliers(values)
                state.damping = max(damping / (3 if ratio > _GOOD else 1), _LEAST_DAMPING)
                return
            damping *= 4
        raise failure or Stalled("no smooth change of the boundary improves the design")


def _best_trial(
    model: LocalModel, damping: float, step: Array, values: Array
) -> tuple[float, Point, Array]:
    """The share of its promise that a step keeps, with its corrections, which cost little."""
    start, count, trials = model.point, len(model.chart.energy), []
    promise = model.predicted(step, values)
    for _ in range(1 + _CORRECTIONS):
        x = start.model.bounds.project(start.x + model.expansion.directions @ step)
        point = start.moved_to(x)
        trials.append((model.gained(point, step) / promise if promise > 0 else 0.0, point, values))
        if trials[-1][0] > 0.9 or (len(trials) > 1 and trials[-1][0] < trials[-2][0]):
            break
        step, values = model.step(damping, (point, step))
        if model.chart.excess(step[:count]) > 1.5:
            break
    return max(trials, key=lambda trial: trial[0])
