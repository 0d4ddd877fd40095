"""The decrease that a Newton step predicts, which needs no unit for the control.

The step minimises the Lagrangian's quadratic model, with the matrix W + Aᵀ D A + Z of an
interior-point method. D and Z are each multiplier over its distance to its limit, as in Coleman and
Li, "An interior trust region approach for nonlinear minimization subject to bounds".
"""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.point import Lagrangian, Point
from pdeopt.core.probe import Probe
from pdeopt.linalg.cg import Ball, CGSolution, steihaug
from pdeopt.linalg.krylov import Stop
from pdeopt.linalg.layout import Apply, Array, Mask
from pdeopt.linalg.metric import Metric

STIFF = 1e4  # How much stiffer than the objective an active constraint is.
_LAGGING = 1e-2  # An entry with less than this share of the most influence is measured again.
_SEED = 1e-30  # The size of an entry that is zero, as a share of the largest, until it is measured.
_PASSES = 3


@dataclass(frozen=True)
class NewtonStep:
    """A step within sizes that balance the entries' influence.

    Attributes:
        step: The change of the control.
        gain: The predicted change of the objective, as a size. Negative curvature adds nothing to
            it: saddle points are the methods' concern.
        onward: If the sizes cut the step short, the direction in which it would go on.
        sizes: Those sizes.
        slopes: How much each constraint changes over them.
        is_unfinished: Whether conjugate gradients ran out of products.
    """

    step: Array
    gain: float
    onward: Array | None
    sizes: Array
    slopes: Array
    is_unfinished: bool = False


class NewtonModel:
    """The quadratic model of a Lagrangian at a point. Collective.

    Args:
        point: The point.
        lagrangian: The function.
        sizes: The size of each entry of the control, as `balanced_sizes` gives it.
        variation: How much the function changes over those sizes.
    """

    def __init__(
        self, point: Point, lagrangian: Lagrangian, sizes: Array, variation: float
    ) -> None:
        self._point, self._lagrangian, self._bounds = point, lagrangian, point.model.bounds
        self.sizes, self._variation = sizes, variation
        self._shares = np.where(sizes > 0, self._bounds.shares(sizes > 0), 1.0)
        room = self._bounds.gaps(point.x, -lagrangian.derivative)
        self.is_held = (sizes == 0) | ((room <= _SEED * sizes) & (lagrangian.derivative != 0))
        self._of_bounds = np.abs(lagrangian.derivative) / np.where(
            self.is_held | (room == 0), np.inf, room
        )

    def minimise(self, rhs: Array, stiffness: Array, *, goal: float, products: int) -> CGSolution:
        """Conjugate gradients within the sizes, to a residual that is worth `goal` over them."""
        layout, metric = self._bounds.layout, self._bounds.metric
        softening = 1 + self._of_bounds * self.sizes**2 / (self._variation * self._shares)
        scale = ~self.is_held * self.sizes * np.sqrt(metric.weights / self._shares / softening)

        def preconditioner(dual: Array) -> Array:
            return scale * metric.riesz(scale * dual) / self._variation**2

        def hessian(step: Array) -> Array:
            return self._lagrangian.penalised_hessian(step, stiffness) + self._of_bounds * step

        residual = max(layout.dot(rhs, preconditioner(rhs)), 0.0) ** 0.5 * self._variation
        weights = self._shares / np.where(self.sizes > 0, self.sizes, 1.0) ** 2
        return steihaug(
            hessian,
            rhs,
            preconditioner=lambda dual: self._variation * preconditioner(dual),
            ball=Ball(Metric(layout, weights), 1.0),
            tolerance=max(goal / residual, 1e-14) if residual else 1.0,
            max_iterations=min(products, 2 * layout.size),
        )


def newton_step(
    point: Point, multipliers: Array, sizes: Array, *, goal: float, products: int
) -> NewtonStep:
    """The step from a point whose control has these sizes. Collective.

    Args:
        point: The point.
        multipliers: Those of the constraints.
        sizes: For each entry of the control.
        goal: A gain that is too small to matter.
        products: The most Hessian products for one solve.
    """
    bounds, limits, values = point.model.bounds, point.model.limits, point.constraints
    lagrangian, layout = point.lagrangian(multipliers), bounds.layout
    derivative, plain = lagrangian.derivative, point.plain.derivative
    terms = np.abs(plain) + np.abs(derivative - plain)
    sizes, variation = balanced_sizes(point, terms, lagrangian.hessian, sizes)
    if not variation:
        return NewtonStep(0 * sizes, 0.0, None, sizes, 0 * values)
    model = NewtonModel(point, lagrangian, sizes, variation)
    slopes, violation = Probe(point, sizes).constraint_slopes(), limits.violation(values)
    gaps = np.maximum(limits.gaps(values, multipliers), slopes / STIFF)
    by_multiplier = np.abs(multipliers) / np.where(gaps > 0, gaps, np.inf)
    rigid = STIFF * variation * limits.shares(limits.is_limited)
    rigid /= np.where(slopes > 0, slopes, np.inf) ** 2

    # Limits without a multiplier join in once a step would cross them.
    is_rigid = ~limits.is_free | (violation != 0)
    for _ in range(_PASSES):
        stiffness = by_multiplier + is_rigid * rigid
        rhs = -derivative
        if layout.any(violation != 0):
            rhs = rhs - point.sensitivity.jacobian_transposed(stiffness * violation)
        solution = model.minimise(rhs, stiffness, goal=goal, products=products)
        step, is_cut = solution.x, solution.stop in (Stop.BOUNDARY, Stop.NEGATIVE_CURVATURE)
        gain = abs(layout.dot(derivative, step)) * (1.0 if is_cut else 0.5)
        if not (solution.iterations and (gain > goal or layout.any(violation != 0))):
            break
        response = lagrangian.respond(step)
        if not is_cut:  # Restoring feasibility has its price too.
            gain = max(gain, layout.sum(response.curvature) / 2)
        crosses = _crosses(values, response.constraints, limits.lower, limits.upper) & ~is_rigid
        leaves = _crosses(point.x, step, bounds.lower, bounds.upper) & ~model.is_held
        if gain <= goal or not (layout.any(crosses) or layout.any(leaves)):
            break
        is_rigid |= crosses
        model.is_held |= leaves
    onward = solution.direction if is_cut else None
    return NewtonStep(step, gain, onward, sizes, slopes, solution.stop is Stop.ITERATION_LIMIT)


def balanced_sizes(
    point: Point, derivative: Array, hessian: Apply, sizes: Array, variation: float = 0.0
) -> tuple[Array, float]:
    """Sizes, no less than those given, at which all fields matter alike, and how much. Collective.

    An entry that is small for its unit's sake keeps its size. One that merely happens to be near
    zero grows until its slope or its curvature is worth as much as the others', or as `variation`.
    """
    bounds, limits, layout = point.model.bounds, point.model.limits, point.model.bounds.layout
    largest = layout.max(sizes)
    sizes = np.where(sizes > 0, sizes, _SEED * largest or 1.0) * bounds.is_free
    # A smooth change of each field, or noise if every entry may have a unit of its own.
    shape: Array = layout.noise() if bounds.fields is None else np.ones_like(sizes)
    lagging, has_influence = bounds.is_free, ~bounds.is_free
    for _ in range(_PASSES + 1):
        probe = Probe(point, sizes)
        first = probe.influence(derivative)
        second = probe.influence(hessian(lagging * sizes * shape))
        variation = variation or layout.max(np.maximum(first, second))
        standing = np.maximum(first, np.sqrt(second * variation)) / (variation or 1.0)
        has_influence |= standing > 0
        lagging = lagging & (standing > 0) & (standing < _LAGGING)
        if not layout.any(lagging):
            break
        sizes = sizes / np.where(lagging, np.maximum(standing, _SEED**2), 1.0)

    if layout.any(~has_influence) and limits.limited_count:  # They may still have to follow.
        slopes = Probe(point, sizes).constraint_slopes()
        weights = limits.shares(limits.is_limited) * (2 + np.tanh(limits.layout.noise()))
        mixture = point.sensitivity.jacobian_transposed(
            weights / np.where(slopes > 0, slopes, np.inf)
        )
        reach = Probe(point, sizes).influence(mixture)
        most = layout.max(reach) or 1.0
        sizes = sizes * most / np.where(has_influence | (reach == 0), most, reach)
    return sizes, variation


def _crosses(values: Array, changes: Array, lower: Array, upper: Array) -> Mask:
    """The entries that a change takes over a limit almost at once."""
    return (values + _LAGGING * changes < lower) | (values + _LAGGING * changes > upper)
