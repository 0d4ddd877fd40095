"""Checks on a Model's operations one by one, so that a wrong one can be named."""

from collections.abc import Callable, Iterator

import numpy as np

from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array, Layout

_TOLERANCE = 1e-4
_STEPS = (1e-3, 1e-5, 1e-7)


def wrong_partials(point: Point, sizes: Array) -> list[str]:
    """A sentence for each operation that disagrees with the others. Collective.

    Args:
        point: Where to check.
        sizes: The typical size of each entry of the control.
    """
    check = _Check(point, sizes)
    findings = [*check.derivatives(), *check.transposes(), *check.solves()]
    faults = [f"{claim} (relative error {e:.1e})." for claim, e in findings if not e <= _TOLERANCE]
    if not faults and not (error := check.hessian()) <= _TOLERANCE:
        return [
            f"hessian is not the derivative of the first derivatives (relative error {error:.1e})."
        ]
    return faults


class _Check:
    """Compares operations along random directions of the right size."""

    def __init__(self, point: Point, sizes: Array) -> None:
        self._point, self._model, self._partials = point, point.model, point.sensitivity.partials
        bounds = self._model.bounds
        self._controls, self._outputs = bounds.layout, self._model.limits.layout
        self._states = Layout(bounds.layout.comm, len(point.u))
        self._dx = bounds.inward(point.x, sizes) * (1 + np.tanh(self._controls.noise())) / 2
        size = self._states.max(np.abs([point.u, point.sensitivity.tangent(self._dx)])) or 1.0
        self._du = size * self._states.noise(1)

    def derivatives(self) -> Iterator[tuple[str, float]]:
        model, partials = self._model, self._partials
        functions = {
            "objective": lambda x, u: np.array([model.objective(x, u)]),
            "residual": model.residual,
            "constraints": model.constraints,
        }
        for name, function in functions.items():
            for variable, dx, du in (("x", self._dx, 0 * self._du), ("u", 0 * self._dx, self._du)):
                derivative, change = (
                    getattr(partials, f"{name}_{variable}"),
                    dx if variable == "x" else du,
                )
                product = derivative @ change
                claimed = self._controls.total([product]) if name == "objective" else product
                error = self._against_differences(claimed, function, dx, du)
                yield f"{name}_{variable} is not the derivative of {name} in {variable}", error

    def transposes(self) -> Iterator[tuple[str, float]]:
        for name, rows in (("residual", self._states), ("constraints", self._outputs)):
            for variable, change in (("x", self._dx), ("u", self._du)):
                operator, dual = getattr(self._partials, f"{name}_{variable}"), rows.noise(2)
                forward, backward = dual * (operator @ change), change * (operator.T @ dual)
                size = max(rows.norm(forward), rows.norm(backward)) or 1.0
                error = abs(rows.sum(forward) - rows.sum(backward)) / size
                yield f"{name}_{variable}.T is not the transpose of {name}_{variable}", error

    def solves(self) -> Iterator[tuple[str, float]]:
        if self._states.size == 0:
            return
        point, partials, jacobian = self._point, self._partials, self._partials.residual_u
        for name, inverted, operator in (
            ("solve", "residual_u", jacobian),
            ("solve_transposed", "residual_u.T", jacobian.T),
        ):
            rhs = operator @ self._du
            yield (
                f"{name} does not invert {inverted}",
                self._distance(operator @ getattr(partials, name)(rhs), rhs),
            )
        correction = partials.solve(self._model.residual(point.x, point.u))
        yield (
            "solve_state does not make residual vanish",
            self._states.norm(correction) / self._states.norm(self._du),
        )

    def hessian(self) -> float:
        multipliers = self._outputs.noise(3) / (np.abs(self._point.constraints) + 1)
        lagrangian, errors = self._point.lagrangian(multipliers), []

        for part in (0, 1):

            def gradient(x: Array, u: Array, part: int = part) -> Array:
                return self._model.linearize(x, u).gradient(1.0, lagrangian.adjoint, multipliers)[
                    part
                ]

            for dx, du in ((self._dx, 0 * self._du), (0 * self._dx, self._du)):
                claimed = lagrangian.second_partials(dx, du)[part]
                errors.append(self._against_differences(claimed, gradient, dx, du))
        return float(np.max(errors))

    def _against_differences(
        self, claimed: Array, function: Callable[[Array, Array], Array], dx: Array, du: Array
    ) -> float:
        """The least error over some steps. Differences are one-sided, to stay within the bounds."""
        x, u, errors = self._point.x, self._point.u, []
        for step in _STEPS:
            here, near, far = (function(x + k * step * dx, u + k * step * du) for k in range(3))
            quotient = (4 * near - 3 * here - far) / (2 * step)
            errors.append(self._distance(claimed, quotient, floor=1e-3 * self._states.norm(here)))
        return min(errors)

    def _distance(self, a: Array, b: Array, floor: float = 0.0) -> float:
        norm = self._states.norm
        return norm(a - b) / (max(norm(a), norm(b), floor) or 1.0)
