"""Abilities that concern a model's derivatives, and the solves with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from pdeopt.core.abilities.wrapping import Ability, ComposedLinearization, Wrapping
from pdeopt.core.model import Linearization
from pdeopt.linalg.layout import Apply, Array


@dataclass(frozen=True)
class Matrices(Ability):
    """The derivatives may be sparse matrices. Of a user's own model, only a point shows it.

    Attributes:
        may_factor: Whether the problem is small enough for a method to factor such a matrix.
    """

    may_factor: bool

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """All the inner models must have them, and the wrapper must keep them."""
        if not wrapping.keeps_matrices:
            return None
        inner = list(map(cls.of, wrapping.inner))
        return cls(all(each.may_factor for each in inner if each)) if all(inner) else None


@dataclass(frozen=True)
class Cycle(Ability):
    """A cheap, fixed, linear approximation of the solves with ∂R/∂u, such as a multigrid cycle.

    Attributes:
        at: Gives it and its transpose for a Linearization, or None if that has none after all.
    """

    at: Callable[[Linearization], tuple[Apply, Apply] | None] = lambda partials: partials.cycle

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """Block by block, with the true solve for an inner model that has no cycle."""
        blockwise, inner = wrapping.blockwise, list(map(cls.of, wrapping.inner))
        if blockwise is None or not any(inner):
            return None

        def at(partials: Linearization) -> tuple[Apply, Apply] | None:
            parts = cast(ComposedLinearization, partials).parts
            cycles = [
                each.at(part) if each else None for each, part in zip(inner, parts, strict=True)
            ]
            if not any(cycles):
                return None
            pairs = (c or (p.solve, p.solve_transposed) for c, p in zip(cycles, parts, strict=True))
            forward, backward = zip(*pairs, strict=True)
            return blockwise(forward), blockwise(backward)

        return cls(at)


@dataclass(frozen=True)
class DerivativeError(Ability):
    """The first derivatives are inexact, as differences are, and the model can say by how much.

    Attributes:
        estimate: Takes (x, u, σ, λ), and gives the error in each entry of ∂(σ f + λᵀc)/∂x.
    """

    estimate: Callable[[Array, Array, float, Array], Array]

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """The errors of the inner models go through the chain rule as their derivatives do."""
        inner = list(map(cls.of, wrapping.inner))
        if not any(inner):
            return None

        def estimate(x: Array, u: Array, weight: float, multipliers: Array) -> Array:
            weights = weight * np.array(wrapping.weights or [1.0] * len(inner))
            arguments = wrapping.points(x, u), weights, wrapping.multipliers(multipliers)
            errors = [
                each.estimate(*point, sigma, lambdas) if each else np.zeros_like(point[0])
                for each, point, sigma, lambdas in zip(inner, *arguments, strict=True)
            ]
            return np.abs(wrapping.pull_back(errors))

        return cls(estimate)
