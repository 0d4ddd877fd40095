"""The step of a shape run: the minimiser of a convex, piecewise quadratic function."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from pdeopt.linalg.layout import EPSILON, Array, Layout, Mask

_MOST_STEPS = 200
_MARGIN = 0.1  # A row joins the work when it comes this near to its limit.
_ROUNDING = 1e-12  # That of stiff rows could otherwise make the matrix indefinite.
_SOLVED = 1e-8  # A Newton step that would gain this share of the gain so far ends the solve.


@dataclass(frozen=True)
class Penalty:
    """The terms ½ r dist²(c + y / r, limits) of an augmented Lagrangian. Each rank has some."""

    lower: Array
    upper: Array
    estimates: Array
    stiffness: Array
    layout: Layout

    def multipliers(self, values: Array) -> Array:
        """The derivative by c, which is the next estimate."""
        shifted = values + self.estimates / self.stiffness
        return self.stiffness * (shifted - np.clip(shifted, self.lower, self.upper))

    def is_near(self, values: Array, margin: float) -> Mask:
        """Which terms are not zero, or would not be after a change by the margin."""
        shifted = values + self.estimates / self.stiffness
        return (shifted <= self.lower + margin) | (shifted >= self.upper - margin)

    def of_rows(self, rows: Mask) -> "Penalty":
        """Some of the terms."""
        limits = self.lower[rows], self.upper[rows]
        return Penalty(*limits, self.estimates[rows], self.stiffness[rows], self.layout)

    def __call__(self, values: Array) -> float:
        """Their sum. Collective."""
        return self.layout.sum(self.multipliers(values) ** 2 / self.stiffness) / 2


def minimiser(
    gradient: Array, hessian: Array, penalty: Penalty, values: Array, jacobian: Array, start: Array
) -> Array:
    """The s that minimises gᵀs + ½ sᵀH s + penalty(c + A s), for a positive definite H. Collective.

    Most rows stay far from their limits, and join the work only if a solution takes them there.
    """
    rows, step = np.zeros(len(values), dtype=bool), start
    at = values + jacobian @ step
    while True:
        rows |= penalty.is_near(at, _MARGIN)
        step = _newton(gradient, hessian, penalty.of_rows(rows), values[rows], jacobian[rows], step)
        at = values + jacobian @ step
        if not penalty.layout.any(penalty.is_near(at, 0.0) & ~rows):
            return step


def _newton(
    gradient: Array, hessian: Array, penalty: Penalty, values: Array, jacobian: Array, start: Array
) -> Array:
    """Semismooth Newton steps with exact line searches, which end after finitely many."""
    step, gained, total = start, 0.0, penalty.layout.total
    for _ in range(_MOST_STEPS):
        at, smooth = values + jacobian @ step, gradient + hessian @ step
        multipliers = penalty.multipliers(at)
        is_active = penalty.is_near(at, 0.0)
        active = jacobian[is_active]
        derivative = smooth + total(multipliers[is_active] @ active)
        active *= np.sqrt(penalty.stiffness[is_active, None])
        matrix = hessian + total(active.T @ active)
        matrix += np.diag(_ROUNDING * matrix.diagonal())
        newton = -cho_solve(cho_factor(matrix), derivative)
        if (gain := -derivative @ newton) <= _SOLVED * gained + EPSILON:
            break
        length = _line_minimum(
            penalty, at, jacobian @ newton, smooth @ newton, newton @ hessian @ newton
        )
        step, gained = step + length * newton, gained + length * gain
    return step


def _line_minimum(
    penalty: Penalty, values: Array, changes: Array, slope: float, curvature: float
) -> float:
    def derivative(t: float) -> float:
        force = penalty.layout.dot(penalty.multipliers(values + t * changes), changes)
        return slope + t * curvature + force

    if derivative(0.0) >= 0:
        return 0.0
    return 1.0 if derivative(1.0) <= 0 else float(brentq(derivative, 0.0, 1.0, rtol=1e-6))
