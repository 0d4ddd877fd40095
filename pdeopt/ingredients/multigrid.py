"""Whether one pass of the state solver's preconditioner may stand in for a solve."""

import numpy as np

from pdeopt.core.box import Box
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Layout
from pdeopt.linalg.metric import Metric

_POOR_CYCLE = 0.5  # The share of a smooth error that a useful cycle may leave.


def has_good_cycle(point: Point) -> bool:
    """Multigrid passes this test. ILU and Jacobi, whose flaws would be squared, do not."""
    partials = point.sensitivity.partials
    if partials.cycle is None:
        return False
    space, load = state_space_at(point), partials.residual_x @ np.ones_like(point.x)
    exact = partials.solve(load)
    error, size = (space.sizes(u, space.is_free) for u in (exact - partials.cycle[0](load), exact))
    return not space.layout.any(~(error <= _POOR_CYCLE * size))


def state_space_at(point: Point) -> Box:
    """The model's own, or else one field whose entries are all alike. Collective."""
    if space := point.model.state_space():
        return space
    layout = Layout(point.model.bounds.layout.comm, len(point.u))
    ones = np.ones(layout.owned)
    return Box(-np.inf * ones, np.inf * ones, Metric(layout, ones), np.zeros(layout.owned, int))
