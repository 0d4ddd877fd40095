"""The augmented Lagrangian with its slacks at their best, and its local model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pdeopt.core.point import Lagrangian, Response
from pdeopt.core.records import ConstraintVector
from pdeopt.ingredients.descent.merit import LocalModel, Merit, Prediction
from pdeopt.linalg.layout import Array, Mask


@dataclass(frozen=True)
class AugmentedLagrangian(Merit):
    """Φ = f + ⟨λ, c − t⟩ + ½ ρ ‖c − t‖², in the constraints' inner product. Collective.

    Attributes:
        estimates: λ, as multipliers for each unit of weight.
        penalty: ρ.
    """

    estimates: ConstraintVector
    penalty: float

    @cached_property
    def slacks(self) -> Array:
        """The magical step: the t within the limits that minimises Φ."""
        return self.point.model.limits.project(self._shifted)

    @cached_property
    def excess(self) -> Array:
        """The part of c + λ/ρ that lies beyond the limits. It is exactly zero at a free slack."""
        return self._shifted - self.slacks

    @cached_property
    def violation(self) -> float:
        """‖c − t‖, which measures both infeasibility and complementarity."""
        return self.point.model.limits.metric.norm(self.point.constraints - self.slacks)

    @cached_property
    def value(self) -> float:
        """Φ."""
        limits, gap = self.point.model.limits, self.point.constraints - self.slacks
        terms = limits.layout.dot(self.estimates + self.penalty * gap / 2, limits.metric @ gap)
        return self.point.objective + terms

    @cached_property
    def lagrangian(self) -> Lagrangian:
        """That with the first-order multipliers λ + ρ (c − t)."""
        return self.point.lagrangian(self.stiffness * self.excess)

    @property
    def stiffness(self) -> Array:
        """The penalty on each row."""
        return self.penalty * self.point.model.limits.metric.weights

    def newton_model(self) -> LocalModel:
        """The model with exact second derivatives."""
        return PenaltyModel(self, self.lagrangian.respond)

    @property
    def _shifted(self) -> Array:
        return self.point.constraints + self.estimates / self.penalty


class PenaltyModel(LocalModel):
    """The quadratic model of Φ in control and slacks, minimised over the slacks. Collective.

    That is a magical step inside the model. It leaves a piecewise quadratic in the control, which
    foresees the rows that a step activates, and whose Hessian W + ρ AᵀA has only the active rows.
    """

    def __init__(self, at: AugmentedLagrangian, respond: Callable[[Array], Response]) -> None:
        self._at, self._respond, self._stiffness = at, respond, at.stiffness
        limits = at.point.model.limits
        self._slack_room = limits.lower - at.slacks, limits.upper - at.slacks

    @property
    def origin(self) -> Prediction:
        """The prediction for no step."""
        at = self._at
        hessian = partial(self._hessian, self._is_active(at.excess))
        return Prediction(at.layout.zeros(), 0.0, lambda: at.derivative, hessian)

    def predict(self, step: Array) -> Prediction:
        """The prediction for a step, written in differences so that nothing large cancels."""
        at, response = self._at, self._respond(step)
        shifted = at.excess + response.constraints
        slack_step = np.clip(shifted, *self._slack_room)
        growth = response.constraints - slack_step
        penalty = self._stiffness @ (growth**2 / 2 - at.excess * slack_step)
        return Prediction(
            step,
            at.layout.sum(at.derivative @ step + response.curvature / 2 + penalty),
            lambda: at.derivative + response.pull_back(self._stiffness * growth),
            partial(self._hessian, self._is_active(shifted)),
        )

    def _is_active(self, shifted: Array) -> Mask:
        return (shifted <= self._slack_room[0]) | (shifted >= self._slack_room[1])

    def _hessian(self, active: Mask, direction: Array) -> Array:
        response = self._respond(direction)
        return response.pull_back(self._stiffness * active * response.constraints)
