"""Ends a shape run that would go from mesh to mesh for ever."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.method import Stalled
from pdeopt.core.point import Point
from pdeopt.driver.convergence import Design
from pdeopt.linalg.layout import Array
from pdeopt.shape.body import Body

FAR = 0.1  # A new mesh alone seldom causes such an infeasibility.

_PATIENCE, _DENT = 15, 0.02  # In so many steps, some violation must fall by this share.
_GROWTH = 30  # The cells keep their size, so a part that grows without end would fill the memory.


@dataclass
class Progress:
    """What a run has achieved, in terms that no mesh changes. Its methods are collective.

    Attributes:
        violations: The least so far of each constraint, in its own unit.
        idle_steps: Those since one of them has fallen, or the design was near to feasible.
        volume: That of the first design, or of the last that was far from feasible.
    """

    violations: list[float] | None = None
    idle_steps: int = 0
    volume: float | None = None

    def note(self, point: Point, design: Design, body: Body) -> None:
        """Take in an iterate.

        Raises:
            Stalled: If the constraints stay far from met, or the part grows without end.
        """
        violations, volume = _worst(point, 1.0, body), body.moved().volume
        is_far = design.residuals.infeasibility > FAR
        least = np.array(self.violations if is_far and self.violations else violations)
        has_fallen = violations < (1 - _DENT) * least
        self.violations = np.where(has_fallen, violations, least).tolist()
        self.idle_steps = self.idle_steps + 1 if is_far and not has_fallen.any() else 0
        if self.idle_steps >= _PATIENCE:
            raise Stalled(self.cause(point, design, body))
        if self.volume is None or is_far:
            self.volume = volume
        elif volume > _GROWTH * self.volume:
            raise Stalled(
                f"the part has grown to {_GROWTH} times its volume. Limit that, or give it a "
                "design space with `within`"
            )

    def cause(self, point: Point, design: Design, body: Body) -> str:
        """Why a run gets no farther than a design."""
        if design.residuals.infeasibility <= 1e-3 or not body.forms.constraints:
            return "the residuals no longer fall. If they are small, tol asks for too much"
        assert design.constraint_units is not None
        worst = int(_worst(point, design.constraint_units, body).argmax())
        name = body.forms.constraint_names()[worst].removesuffix(" minus its limit")
        walls = " stays `within` the design space and" * (body.brief.walls is not None)
        spot = ", or leave a singular spot out of its `region`"
        return (
            f"no smooth change of the boundary meets the limit of '{name}', while the part{walls} "
            "keeps widths of half the mesh's size. Relax one of those"
            + spot
            * (not body.forms.system.is_scalar[worst])
        )


def _worst(point: Point, units: Array | float, body: Body) -> Array:
    """Each constraint's largest violation."""
    limits = point.model.limits
    violations = abs(limits.violation(point.constraints)) / units
    numbers = range(len(body.forms.constraints))
    return np.array([limits.layout.max(violations[limits.groups == n]) for n in numbers])
