"""The method of a shape run: stabilised SQP in the smooth changes of the boundary.

At each design it takes the exact reduced Jacobian A and Hessian H along the coordinates of a Chart,
and minimises over the step s

    gᵀs + ½ sᵀ(H + μ M) s + ½ Σ r dist²(c + A s + y / r, limits),

which models an augmented Lagrangian. M is the energy of the mesh's motion, so the damping μ smooths
a step as it shortens it. The next multipliers y are those of this subproblem.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pdeopt.core.errors import StateSolveError
from pdeopt.core.point import Point
from pdeopt.core.records import ConstraintVector
from pdeopt.driver.convergence import Design
from pdeopt.linalg.layout import Array, Mask
from pdeopt.shape.chart import Atlas
from pdeopt.shape.expansion import Expansion
from pdeopt.shape.step_model import StepModel

# The r of an Integral: soft while the shape travels, and stiff once it has only to settle. The
# entries of a field share it, as about one is active for each handle.
_SOFT, _STIFF = 300.0, 3000.0
# While it travels, short steps would wind the estimates up. Those of an optimum are below these,
# for an Integral and for an entry of a field, in the units of an Expansion.
_MOST_MULTIPLIERS = 10.0, 1.0
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e10
_CORRECTIONS = 3
_ACCEPTED, _GOOD, _FULL = 0.1, 0.7, 0.9  # Shares of the promised gain.


@dataclass
class State:
    """What one step leaves to the next, on the same mesh or on another.

    Attributes:
        point: The design.
        multipliers: The estimates y, in the user's units.
        damping: The μ to try first.
    """

    point: Point
    multipliers: ConstraintVector
    damping: float = 1.0


@dataclass(frozen=True)
class ShapeSqp:
    """It works on a Model whose control holds every node's displacement. Collective.

    Attributes:
        atlas: The Charts of that Model's mesh.
        is_scalar: For each entry of c, whether it is an Integral.
    """

    name: ClassVar[str] = "shape"
    max_iterations: ClassVar[int] = 300
    atlas: Atlas
    is_scalar: Mask

    def model(self, state: State, *, is_final: bool, is_last: bool) -> StepModel:
        """That at a design, which may be on one of the final meshes, or on the very last."""
        point, multipliers = state.point, state.multipliers
        chart = self.atlas.chart(point.x, is_last=is_last)
        expansion = Expansion.at(point, multipliers, chart, self.atlas.places, self.is_scalar)
        stiffness = (_STIFF if is_final else _SOFT) / np.where(self.is_scalar, 1, len(chart.energy))
        most = np.inf if is_final else np.where(self.is_scalar, *_MOST_MULTIPLIERS)
        return StepModel(point, multipliers, stiffness, chart, expansion, most)

    def design(self, state: State, model: StepModel, goal: float) -> Design:
        """With its residuals. Damping would flatter a decrement, so one below the goal has none."""
        step, values = model.step(state.damping)
        if model.residuals(step, values).decrement <= goal:
            step, values = model.step(_LEAST_DAMPING)
        point, units = state.point, model.expansion.units.constraints
        multipliers, residuals = model.multipliers(values), model.residuals(step, values)
        return Design(point.x, point.u, multipliers, point.objective, residuals, None, units)

    def step(self, state: State, model: StepModel) -> bool:
        """Raise the damping until a step gains a share of what it promises. Says whether one has.

        Raises:
            StateSolveError: If even the shortest has no state.
        """
        damping, failure = state.damping, None
        while damping < _MOST_DAMPING:
            step, values = model.step(damping)
            if (strain := model.chart.strain(step)) > 1:
                damping *= max(strain, 2.0)
                continue
            try:
                (ratio, point, values), failure = _best_trial(model, damping, step, values), None
            except StateSolveError as error:
                ratio, failure = -np.inf, error
            if ratio >= _ACCEPTED:
                state.point, state.multipliers = point, model.multipliers(values)
                state.damping = max(damping / 4, _LEAST_DAMPING) if ratio > _GOOD else damping
                return True
            damping *= 4
        if failure:
            raise failure
        return False


def _best_trial(
    model: StepModel, damping: float, step: Array, values: Array
) -> tuple[float, Point, Array]:
    """The share of its promise that a step keeps, after corrections that need no new Jacobian."""
    start, promise, trials = model.point, model.promised(step, values), []
    for _ in range(1 + _CORRECTIONS):
        x = start.model.bounds.project(start.x + model.expansion.directions @ step)
        point = start.moved_to(x)
        trials.append((model.gained(point, step) / promise if promise > 0 else 0.0, point, values))
        if trials[-1][0] > _FULL or (trials[1:] and trials[-1][0] < trials[-2][0]):
            break
        step, values = model.step(damping, (point, step))
        if model.chart.strain(step) > 1.5:
            break
    return max(trials, key=lambda trial: trial[0])
