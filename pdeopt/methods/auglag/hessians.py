"""The models of the augmented Lagrangian's Hessian W + ρ AᵀA, from exact to free of solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.quasi_newton import BFGS, SR1, LimitedMemory
from pdeopt.methods.auglag.broyden import AdjointBroyden
from pdeopt.methods.auglag.merit import Augmented, PenaltyModel, Response
from pdeopt.methods.descent.merit import LocalModel, Quadratic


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
        super().__init__(SR1, start, memory)
        self._jacobian = AdjointBroyden(start.point.sensitivity)

    def model(self, at: Augmented) -> LocalModel:
        """The model with products by the stored Jacobian."""
        return self._model(at, self._jacobian.__matmul__, self._jacobian.transposed)

    def update(self, before: Augmented, after: Augmented) -> None:
        """Update W and A."""
        super().update(before, after)
        self._jacobian.update(after.point.sensitivity, after.point.x - before.point.x)


class Split(HessianModel):
    """L-SR1 for W and L-BFGS for AᵀA: no solve for a product, and no matrix."""

    def __init__(self, start: Augmented, memory: int) -> None:
        self._lagrangian = SR1(start.point.model.bounds.metric, memory)
        self._infeasibility = BFGS(_probed_diagonal(start), memory)

    def model(self, at: Augmented) -> LocalModel:
        """A plain quadratic."""

        def hessian(step: Array) -> Array:
            return self._lagrangian @ step + at.penalty * (self._infeasibility @ step)

        return Quadratic(at.layout, at.derivative, hessian)

    def update(self, before: Augmented, after: Augmented) -> None:
        """Give each part its share of the change in the derivative."""
        step, of_lagrangian, of_penalty = _secants(before, after)
        self._lagrangian.update(step, of_lagrangian)
        self._infeasibility.update(step, of_penalty / after.penalty)


def _secants(before: Augmented, after: Augmented) -> tuple[Array, Array, Array]:
    """The step s, and the change of Φ's derivative parted into W s and ρ AᵀA s, in one solve."""
    between = after.point.lagrangian(before.lagrangian.multipliers).derivative
    return after.point.x - before.point.x, between - before.derivative, after.derivative - between


def _probed_diagonal(at: Augmented) -> Metric:
    """The diagonal of AᵀA, were that matrix tridiagonal: from three products with 0/1 vectors."""
    model, sensitivity, diagonal = at.point.model, at.point.sensitivity, at.layout.zeros()
    for remainder in range(3):
        probe = 1.0 * (at.layout.indices % 3 == remainder)
        image = sensitivity.jacobian_transposed(model.limits.metric @ sensitivity.jacobian(probe))
        diagonal += probe * np.abs(image)
    return Metric(at.layout, np.maximum(diagonal, 1e-6 * model.bounds.metric.weights))


HESSIANS: dict[str, Callable[[Augmented, int], HessianModel]] = {
    "exact": lambda start, memory: Exact(),
    "lbfgs": partial(Structured, BFGS),
    "lsr1": partial(Structured, SR1),
    "split": Split,
    "broyden": Broyden,
}
