"""How a step from FLECS is judged: by an augmented Lagrangian, and by a filter. Collective."""

from dataclasses import replace

import numpy as np

from pdeopt.ingredients.barrier.iteration import is_within_rounding, rounding_error
from pdeopt.ingredients.filter import Filter, improves_on
from pdeopt.methods.rsnk.flecs import Step
from pdeopt.methods.rsnk.quadratic import QuadraticModel

_MERIT_PENALTY = 10.0
_HALVINGS = 20


def predicted_decrease(at: QuadraticModel, step: Step) -> float:
    """That of the merit function, with the step's own penalty."""
    return step.reduction + step.penalty / 2 * _feasibility_reduction(at, step)


def with_merit_penalty(at: QuadraticModel, step: Step) -> Step:
    """A step needs a large penalty to keep to the constraints, but its merit does not."""
    removed = _feasibility_reduction(at, step)
    needed = -4 * step.reduction / removed if removed > 0 else 0.0
    return replace(step, penalty=min(step.penalty, max(needed, _MERIT_PENALTY)))


def within_limits(at: QuadraticModel, whole: Step) -> Step:
    """The best of ever shorter steps, each bent along the bounds that it would cross."""
    if at.barriers.is_empty:
        return whole
    best, most = whole, -np.inf
    enough = 0.5 * predicted_decrease(at, whole) - 10 * rounding_error(at.value)
    for share in 0.5 ** np.arange(_HALVINGS):
        primal = at.barriers.clipped(at.point.x, share * whole.primal)
        reduction, defect = at.predict(primal)
        step = replace(
            whole, primal=primal, dual=share * whole.dual, reduction=reduction, defect=defect
        )
        if (predicted := predicted_decrease(at, step)) > most:
            best, most = step, predicted
        elif most > 0:
            break
        if share == 1 and predicted >= enough:
            break
    return best


def reduction_ratio(
    at: QuadraticModel, step: Step, trial: QuadraticModel, filter_: Filter
) -> float:
    """The share of its promise that a step keeps. The filter lets a poor one pass if it can.

    The merit function takes the place of a restoration phase: it accepts every short step.
    """
    predicted, parameters = predicted_decrease(at, step), (at.multipliers, step.penalty)
    actual = at.merit(*parameters) - trial.merit(*parameters)
    if is_within_rounding(actual, predicted, at.value):
        return 1.0
    ratio = actual / predicted if predicted > 0 else -np.inf
    if filter_.accepts(*trial.pair) and improves_on(at.pair, *trial.pair):
        return max(ratio, _filter_ratio(at, step, trial))
    return ratio


def _filter_ratio(at: QuadraticModel, step: Step, trial: QuadraticModel) -> float:
    """What a step achieves of its main aim: a lower objective, or else a lower violation."""
    (before, value), (after, new_value) = at.pair, trial.pair
    change = step.defect - at.violation
    descent = step.reduction + at.metrics.constraints.inner(at.multipliers, change)
    if descent > before**2:
        keeps_feasibility = after <= max(before, 0.1 * at.metrics.steps.norm(step.primal))
        return (value - new_value) / descent if keeps_feasibility else -np.inf
    removed = before - at.metrics.constraints.norm(step.defect)
    return (before - after) / removed if removed > 0 else -np.inf


def _feasibility_reduction(at: QuadraticModel, step: Step) -> float:
    """‖C‖² − ‖C + A p‖²."""
    return at.metrics.constraints.inner(at.violation - step.defect, at.violation + step.defect)
