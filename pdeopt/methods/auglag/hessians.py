"""The models of the augmented Lagrangian's Hessian W + ρ AᵀA, from exact to free of solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from pdeopt.core.point import Response
from pdeopt.ingredients.descent.merit import LocalModel, Quadratic
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.quasi_newton import BFGS, SR1, LimitedMemory
from pdeopt.methods.auglag.broyden import AdjointBroyden
from pdeopt.methods.auglag.merit import Augmented, PenaltyModel

_FADING = 0.1  # The weight of the newest sample in a running mean.


class HessianModel(ABC):
    """Makes the local models of one run, and learns from its steps. Collective."""

    @abstractmethod
    def model(self, at: Augmented) -> LocalModel:
        """The local model at the present iterate."""

    def update(self, before: Augmented, after: Augmented) -> None:  # noqa: B027
        """Learn from an accepted step, over which λ and ρ were the same."""


class Exact(HessianModel):
    """Second-order adjoints: two solves for each product."""

    def model(self, at: Augmented) -> LocalModel:
        """Newton's model."""
        return at.newton_model()


class Structured(HessianModel):
    """A quasi-Newton W beside the true A: two solves for each product, but no second derivative."""

    lasting = "_lagrangian"

    def __init__(self, formula: type[LimitedMemory], start: Augmented, memory: int) -> None:
        self._lagrangian = formula(start.point.model.bounds.metric, memory)

    def model(self, at: Augmented) -> LocalModel:
        """The model with products by the true Jacobian."""
        sensitivity = at.point.sensitivity
        return self._model(at, sensitivity.jacobian, sensitivity.jacobian_transposed)

    def update(self, before: Augmented, after: Augmented) -> None:
        """Update W alone."""
        step, of_lagrangian, _ = _secants(before, after)
        self._lagrangian.update(step, of_lagrangian)

    def _model(self, at: Augmented, jacobian: Apply, transposed: Apply) -> LocalModel:
        def respond(step: Array) -> Response:
            image = self._lagrangian @ step
            return Response(jacobian(step), float(image @ step), lambda y: image + transposed(y))

        return PenaltyModel(at, respond)


class Broyden(Structured):
    """A quasi-Newton W beside a dense quasi-Newton A: no solve for a product."""

    def __init__(self, start: Augmented, memory: int) -> None:
        super().__init__(BFGS, start, memory)
        self._jacobian = AdjointBroyden(start.point.sensitivity)

    def model(self, at: Augmented) -> LocalModel:
        """The model with products by the stored Jacobian."""
        return self._model(at, self._jacobian.__matmul__, self._jacobian.transposed)

    def update(self, before: Augmented, after: Augmented) -> None:
        """Update W and A."""
        super().update(before, after)
        self._jacobian.update(after.point.sensitivity, after.point.x - before.point.x)


class Split(HessianModel):
    """One L-BFGS matrix for W and another for AᵀA: no solve for a product, and no matrix."""

    lasting = "_lagrangian _seed diagonal:x _infeasibility"

    def __init__(self, start: Augmented, memory: int) -> None:
        self._lagrangian = BFGS(start.point.model.bounds.metric, memory)
        self._seed = 3
        diagonal = np.mean([_sampled_diagonal(start, seed) for seed in range(self._seed)], 0)
        self._infeasibility = BFGS(Metric(start.layout, diagonal), memory)

    @property
    def diagonal(self) -> Array:
        """The estimate of that of AᵀA, from which its matrix starts."""
        return self._infeasibility.metric.weights

    @diagonal.setter
    def diagonal(self, values: Array) -> None:
        self._infeasibility.metric = Metric(self._infeasibility.metric.layout, values)

    def model(self, at: Augmented) -> LocalModel:
        """A plain quadratic."""

        def hessian(step: Array) -> Array:
            return self._lagrangian @ step + at.penalty * (self._infeasibility @ step)

        return Quadratic(at.layout, at.derivative, hessian)

    def update(self, before: Augmented, after: Augmented) -> None:
        """Give each part its share of the change in the derivative."""
        step, of_lagrangian, of_penalty = _secants(before, after)
        self._lagrangian.update(step, of_lagrangian)
        sample, self._seed = _sampled_diagonal(after, self._seed), self._seed + 1
        self.diagonal = self.diagonal + _FADING * (sample - self.diagonal)
        self._infeasibility.update(step, of_penalty / after.penalty)


def _secants(before: Augmented, after: Augmented) -> tuple[Array, Array, Array]:
    """The step s, and the change of Φ's derivative parted into W s and ρ AᵀA s, in one solve."""
    between = after.point.lagrangian(before.lagrangian.multipliers).derivative
    return after.point.x - before.point.x, between - before.derivative, after.derivative - between


def _sampled_diagonal(at: Augmented, seed: int) -> Array:
    """The square of Aᵀz for a random z, whose mean is the diagonal of AᵀA. It takes one solve."""
    model = at.point.model
    probe = np.sqrt(model.limits.metric.weights) * np.sign(model.limits.layout.noise(seed))
    square = at.point.sensitivity.jacobian_transposed(probe) ** 2
    return np.maximum(square, 1e-6 * model.bounds.metric.weights)


HESSIANS: dict[str, Callable[[Augmented, int], HessianModel]] = {
    "exact": lambda start, memory: Exact(),
    "lbfgs": partial(Structured, BFGS),
    "lsr1": partial(Structured, SR1),
    "split": Split,
    "broyden": Broyden,
}
