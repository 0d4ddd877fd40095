"""Whether one pass of the state solver's preconditioner may stand in for a solve."""

import numpy as np

from pdeopt.core.abilities.derivatives import Cycle
from pdeopt.core.abilities.state import state_space_of
from pdeopt.core.point import Point, Sensitivity
from pdeopt.linalg.layout import Apply

_POOR_CYCLE = 0.5  # The share of a smooth error that a useful cycle may leave.


def cycle_at(sensitivity: Sensitivity) -> tuple[Apply, Apply] | None:
    """That pass and its transpose, if the model has one."""
    cycle = Cycle.of(sensitivity.model)
    return cycle.at(sensitivity.partials) if cycle else None


def has_good_cycle(point: Point) -> bool:
    """Multigrid passes this test. ILU and Jacobi, whose flaws would be squared, do not."""
    partials = point.sensitivity.partials
    if (cycle := cycle_at(point.sensitivity)) is None:
        return False
    space = state_space_of(point.model, len(point.u))
    exact = partials.solve(load := partials.residual_x @ np.ones_like(point.x))
    error, size = (space.sizes(u, space.is_free) for u in (exact - cycle[0](load), exact))
    return not space.layout.any(~(error <= _POOR_CYCLE * size))
