"""The problem to second order in the coordinates of a Chart, in dense matrices."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pdeopt.core.point import Point
from pdeopt.core.units import Units
from pdeopt.core.verdict.scales import entry_units
from pdeopt.io.mesh.data import Indices
from pdeopt.linalg.layout import Array, Mask
from pdeopt.shape.chart import Chart
from pdeopt.shape.derivatives import derivatives_along

_PARAMETER_WEIGHT = 0.1  # In the inner product, for a change by the parameter's own size.


@dataclass(frozen=True)
class Expansion:
    """The objective in the unit of its variation, and each constraint in its own.

    The coordinates are those of the Chart, and then one for each other entry of the control.

    Attributes:
        directions: For each coordinate, this rank's entries of the control's change.
        energy: The coordinates' inner product.
        gradient: The objective's.
        jacobian: This rank's rows of the constraints'.
        hessian: The Lagrangian's.
        units: Those of the objective and the constraints.
    """

    directions: Array
    energy: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    units: Units

    @classmethod
    def at(
        cls, point: Point, multipliers: Array, chart: Chart, places: Indices, is_scalar: Mask
    ) -> Self:
        """Expand, at one linear solve for each coordinate. Collective.

        Args:
            point: The design.
            multipliers: Those of the Lagrangian, in the user's units.
            chart: That around the design.
            places: For each entry of the control, the coordinate of a node that it moves, or -1.
            is_scalar: For each entry of c, whether it is an Integral.
        """
        bounds, limits, count = point.model.bounds, point.model.limits, len(chart.energy)
        layout, is_parameter = bounds.layout, (places < 0) & bounds.is_free
        parameters = np.concatenate(layout.comm.allgather(layout.indices[is_parameter]))
        of_parameters = 1.0 * (layout.indices[:, None] == parameters)
        directions = np.hstack([chart.moves[places] * (places >= 0)[:, None], of_parameters])
        gradient, jacobian, hessian = derivatives_along(point, multipliers, directions)

        sizes = np.ones(len(gradient))
        sizes[count:] = [
            _size(point, entry, column)
            for entry, column in zip(of_parameters.T, jacobian.T[count:], strict=True)
        ]
        gradient, hessian = sizes * gradient, sizes[:, None] * hessian * sizes
        directions *= sizes
        jacobian *= sizes

        # The sum of all coordinates moves the whole boundary outwards.
        bends = abs(hessian[:count, :count].sum()) + abs(hessian.diagonal()[count:]).sum()
        variation = float(max(abs(gradient).sum(), bends)) or 1.0
        slopes = abs(jacobian).sum(axis=1)
        own = entry_units(point, slopes)
        # An Integral whose limit is a Constant has no terms that would show its size.
        own = np.where(is_scalar & (limits.nearest(point.constraints) == 0), slopes, own)
        own = np.where(own > 0, own, 1.0)
        jacobian /= own[:, None]
        return cls(
            directions,
            block_diag(chart.energy, _PARAMETER_WEIGHT * np.eye(len(parameters))),
            gradient / variation,
            jacobian,
            hessian / variation,
            Units(np.zeros(layout.owned), variation, own, slopes),
        )


def _size(point: Point, entry: Array, column: Array) -> float:
    """A parameter's own, or the change that the constraints which it enters call for."""
    limits, layout = point.model.limits, point.model.bounds.layout
    violations = abs(limits.violation(point.constraints))[column != 0]
    called_for = limits.layout.max(violations) / (limits.layout.max(abs(column)) or 1.0)
    width = layout.sum((point.model.bounds.upper - point.model.bounds.lower)[entry != 0])
    own = max(abs(layout.dot(entry, point.x)), min(called_for, width))
    return own or (width if width < np.inf else 1.0)
