"""The models of the augmented Lagrangian's Hessian W + ρ AᵀA, from exact to free of solves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pdeopt.core.point import Response
from pdeopt.core.records import ControlVector
from pdeopt.ingredients.descent.merit import LocalModel, Quadratic
from pdeopt.ingredients.quasi_newton import BFGS, SR1, LimitedMemory, SecantPairs
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Metric
from pdeopt.methods.auglag.broyden import AdjointBroyden
from pdeopt.methods.auglag.merit import AugmentedLagrangian, PenaltyModel

_FADING = 0.1  # The weight of the newest sample in a running mean.
_FIRST_SAMPLES = 3


@dataclass
class DiagonalEstimate:
    """A running mean of random samples of the diagonal of AᵀA, and how many there have been."""

    values: ControlVector
    samples: int


@dataclass
class HessianState:
    """What a quasi-Newton model has learnt. A part that it does not use is None.

    Attributes:
        lagrangian: The pairs for W.
        infeasibility: Those for AᵀA.
        diagonal: What the matrix for AᵀA starts from.
    """

    lagrangian: SecantPairs | None = None
    infeasibility: SecantPairs | None = None
    diagonal: DiagonalEstimate | None = None


class HessianModel(ABC):
    """Makes the local models of one run, and learns from its steps. Collective.

    Args:
        at: The iterate.
        memory: How many secant pairs to keep.
        state: What has been learnt, which it keeps up to date.
    """

    def __init__(self, at: AugmentedLagrangian, memory: int, state: HessianState) -> None:  # noqa: B027
        pass

    @staticmethod
    def first_state(at: AugmentedLagrangian) -> HessianState:
        """What it knows before the first step."""
        return HessianState()

    @abstractmethod
    def model(self, at: AugmentedLagrangian) -> LocalModel:
        """The local model at the present iterate."""

    def update(self, before: AugmentedLagrangian, after: AugmentedLagrangian) -> None:  # noqa: B027
        """Learn from an accepted step, over which λ and ρ were the same."""


class Exact(HessianModel):
    """Second-order adjoints: two solves for each product."""

    def model(self, at: AugmentedLagrangian) -> LocalModel:
        """Newton's model."""
        return at.newton_model()


class Structured(HessianModel):
    """A quasi-Newton W beside the true A: two solves for each product, but no second derivative."""

    formula: ClassVar[type[LimitedMemory]] = BFGS

    def __init__(self, at: AugmentedLagrangian, memory: int, state: HessianState) -> None:
        assert state.lagrangian
        self._lagrangian = self.formula(at.point.model.bounds.metric, memory, state.lagrangian)

    @staticmethod
    def first_state(at: AugmentedLagrangian) -> HessianState:
        """W starts as the inner product."""
        return HessianState(SecantPairs())

    def model(self, at: AugmentedLagrangian) -> LocalModel:
        """The model with products by the true Jacobian."""
        sensitivity = at.point.sensitivity
        return self._model(at, sensitivity.jacobian, sensitivity.jacobian_transposed)

    def update(self, before: AugmentedLagrangian, after: AugmentedLagrangian) -> None:
        """Update W alone."""
        step, of_lagrangian, _ = _secants(before, after)
        self._lagrangian.update(step, of_lagrangian)

    def _model(self, at: AugmentedLagrangian, jacobian: Apply, transposed: Apply) -> LocalModel:
        def respond(step: Array) -> Response:
            image = self._lagrangian @ step
            return Response(jacobian(step), float(image @ step), lambda y: image + transposed(y))

        return PenaltyModel(at, respond)


class StructuredSr1(Structured):
    """The same with SR1, which lets W be indefinite."""

    formula = SR1


class Broyden(Structured):
    """A quasi-Newton W beside a dense quasi-Newton A: no solve for a product."""

    def __init__(self, at: AugmentedLagrangian, memory: int, state: HessianState) -> None:
        super().__init__(at, memory, state)
        self._jacobian = AdjointBroyden(at.point.sensitivity)

    def model(self, at: AugmentedLagrangian) -> LocalModel:
        """The model with products by the stored Jacobian."""
        return self._model(at, self._jacobian.__matmul__, self._jacobian.transposed)

    def update(self, before: AugmentedLagrangian, after: AugmentedLagrangian) -> None:
        """Update W and A."""
        super().update(before, after)
        self._jacobian.update(after.point.sensitivity, after.point.x - before.point.x)


class Split(HessianModel):
    """One L-BFGS matrix for W and another for AᵀA: no solve for a product, and no matrix."""

    def __init__(self, at: AugmentedLagrangian, memory: int, state: HessianState) -> None:
        assert state.lagrangian and state.infeasibility and state.diagonal  # noqa: PT018
        self._diagonal, diagonal = state.diagonal, Metric(at.layout, state.diagonal.values)
        self._lagrangian = BFGS(at.point.model.bounds.metric, memory, state.lagrangian)
        self._infeasibility = BFGS(diagonal, memory, state.infeasibility)

    @staticmethod
    def first_state(at: AugmentedLagrangian) -> HessianState:
        """The diagonal of AᵀA starts as the mean of a few samples."""
        mean = np.mean([_sampled_diagonal(at, seed) for seed in range(_FIRST_SAMPLES)], 0)
        return HessianState(SecantPairs(), SecantPairs(), DiagonalEstimate(mean, _FIRST_SAMPLES))

    def model(self, at: AugmentedLagrangian) -> LocalModel:
        """A plain quadratic."""

        def hessian(step: Array) -> Array:
            return self._lagrangian @ step + at.penalty * (self._infeasibility @ step)

        return Quadratic(at.layout, at.derivative, hessian)

    def update(self, before: AugmentedLagrangian, after: AugmentedLagrangian) -> None:
        """Give each part its share of the change in the derivative."""
        step, of_lagrangian, of_penalty = _secants(before, after)
        self._lagrangian.update(step, of_lagrangian)
        diagonal = self._diagonal
        sample = _sampled_diagonal(after, seed=diagonal.samples)
        diagonal.values = diagonal.values + _FADING * (sample - diagonal.values)
        diagonal.samples += 1
        self._infeasibility.metric = Metric(after.layout, diagonal.values)
        self._infeasibility.update(step, of_penalty / after.penalty)


def _secants(before: AugmentedLagrangian, after: AugmentedLagrangian) -> tuple[Array, Array, Array]:
    """The step s, and the change of Φ's derivative parted into W s and ρ AᵀA s, in one solve."""
    between = after.point.lagrangian(before.lagrangian.multipliers).derivative
    return after.point.x - before.point.x, between - before.derivative, after.derivative - between


def _sampled_diagonal(at: AugmentedLagrangian, seed: int) -> Array:
    """The square of Aᵀz for a random z, whose mean is the diagonal of AᵀA. It takes one solve."""
    model = at.point.model
    probe = np.sqrt(model.limits.metric.weights) * np.sign(model.limits.layout.noise(seed))
    square = at.point.sensitivity.jacobian_transposed(probe) ** 2
    return np.maximum(square, 1e-6 * model.bounds.metric.weights)


HESSIANS: dict[str, type[HessianModel]] = {
    "exact": Exact,
    "lbfgs": Structured,
    "lsr1": StructuredSr1,
    "split": Split,
    "broyden": Broyden,
}
