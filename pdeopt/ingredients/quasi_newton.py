"""Limited-memory BFGS and SR1 approximations of a Hessian, in any inner product."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdeopt.core.records import ControlVector
from pdeopt.linalg.layout import Array
from pdeopt.linalg.metric import Metric

_ORTHOGONAL = 1e-8  # A cosine below this makes an update meaningless.


@dataclass
class SecantPairs:
    """What a limited-memory matrix is made from.

    Attributes:
        scale: The multiple γ of the inner product that the updates start from.
        pairs: The latest steps s, each with the change y of the derivative. None before the first.
    """

    scale: float = 1.0
    pairs: ControlVector | None = None


class LimitedMemory(ABC):
    """B = γ M + Σ v vᵀ / d, which maps steps to changes of the derivative. Collective.

    The terms come from the last few secant pairs, and γ from the newest. Starting from the inner
    product M, and not from the identity, makes B the same operator on every mesh. See Nocedal and
    Wright, "Numerical Optimization", chapters 6 and 7.

    Args:
        metric: M. If that attribute is replaced, an update must follow.
        memory: How many pairs to keep.
        state: The pairs so far, which it keeps up to date.
    """

    def __init__(self, metric: Metric, memory: int, state: SecantPairs) -> None:
        self.metric, self._layout, self._memory, self._state = metric, metric.layout, memory, state
        self._keep([] if state.pairs is None else list(state.pairs))
        self._rebuild()

    def __matmul__(self, step: Array) -> Array:
        """The dual vector B s."""
        overlaps = self._layout.total(self._vectors @ step)
        return (
            self._state.scale * (self.metric @ step) + (overlaps / self._divisors) @ self._vectors
        )

    def update(self, step: Array, change: Array) -> None:
        """Learn that B step = change, as far as the formula can."""
        if self._layout.any(step != 0):
            self._learn(step, change)
            self._rebuild()

    def forget(self) -> None:
        """Drop the pairs, and keep the scale."""
        self._keep([])
        self._rebuild()

    @abstractmethod
    def _learn(self, step: Array, change: Array) -> None:
        """Store a pair, and choose the scale."""

    @abstractmethod
    def _terms(self, step: Array, change: Array) -> list[tuple[Array, float]]:
        """The (v, d) that one pair adds to the present B."""

    def _keep(self, pairs: Sequence[Any]) -> None:
        latest = pairs[-self._memory :]
        self._state.pairs = self._pairs = np.reshape(latest, (len(latest), 2, self._layout.owned))

    def _rebuild(self) -> None:
        self._vectors, self._divisors = np.empty((0, self._layout.owned)), np.empty(0)
        for pair in self._pairs:
            for vector, divisor in self._terms(*pair):
                self._vectors = np.vstack([self._vectors, vector])
                self._divisors = np.append(self._divisors, divisor)

    def _dual_norm(self, dual: Array) -> float:
        return float(np.sqrt(max(self._layout.dot(dual, self.metric.riesz(dual)), 0.0)))

    def _cosine(self, dual: Array, step: Array) -> float:
        """In the lumped inner product, which is good enough for a safeguard."""
        weights = self.metric.weights
        products = [dual @ step, dual @ (dual / weights), step @ (weights * step)]
        overlap, first, second = self._layout.total(products)
        return float(overlap / (np.sqrt(first) * np.sqrt(second) or 1.0))


class BFGS(LimitedMemory):
    """Positive definite. A pair without positive curvature is damped by Powell's rule."""

    def _learn(self, step: Array, change: Array) -> None:
        dot = self._layout.dot
        if self._cosine(change, step) > _ORTHOGONAL:
            self._state.scale = self._dual_norm(change) ** 2 / dot(change, step)
        else:
            image = self @ step
            if self._cosine(image, step) <= _ORTHOGONAL:
                return
            share = 0.8 * dot(image, step) / dot(image - change, step)
            change = image + min(abs(share), 1.0) * (change - image)
        self._keep([*self._pairs, (step, change)])

    def _terms(self, step: Array, change: Array) -> list[tuple[Array, float]]:
        image, dot = self @ step, self._layout.dot
        if (curvature := dot(image, step)) <= 0:  # Only rounding can do this.
            return []
        return [(image, -curvature), (change, dot(change, step))]


class SR1(LimitedMemory):
    """May be indefinite. A pair whose update would be unbounded is skipped."""

    def _learn(self, step: Array, change: Array) -> None:
        # BFGS's scale yᵀM⁻¹y / sᵀy would make B singular, and one a little below it indefinite.
        size, length = self._dual_norm(change), self.metric.norm(step)
        curvature = self._layout.dot(change, step)
        is_convex = curvature > 0.1 * size * length
        self._state.scale = (
            2 * (size**2 / curvature if is_convex else size / length) or self._state.scale / 10
        )
        self._keep([*self._pairs, (step, change)])

    def _terms(self, step: Array, change: Array) -> list[tuple[Array, float]]:
        error = change - self @ step
        if abs(self._cosine(error, step)) <= _ORTHOGONAL:
            return []
        return [(error, self._layout.dot(error, step))]


FORMULAS: dict[str, type[LimitedMemory]] = {"lbfgs": BFGS, "lsr1": SR1}
