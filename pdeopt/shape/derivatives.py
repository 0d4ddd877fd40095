"""The reduced derivatives of a problem in UFL along some hundreds of directions at once."""

from contextlib import suppress

import numpy as np

from pdeopt.core.abilities.derivatives import Matrices
from pdeopt.core.abilities.wrapping import ExtendedModel
from pdeopt.core.model import Hessian, Model
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array, Stack
from pdeopt.linalg.solver import LinearSolveError, SparseSolver, is_symmetric
from pdeopt.linalg.sparse import Operator, SparseMatrix

_BLOCK = 64  # The directions that share one pass over a matrix or its factors.
_AGREEMENT = 1e-7


def derivatives_along(
    point: Point, multipliers: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """The objective's gradient, this rank's rows of the Jacobian, and the Lagrangian's Hessian.

    With the state's responses Z to the directions E at hand, the Hessian [E Z]ᵀW [E Z] needs no
    further solve. Collective.
    """
    partials, second = point.sensitivity.partials, point.lagrangian(multipliers).second_partials
    assert isinstance(second, Hessian)
    count, total = directions.shape[1], point.model.bounds.layout.total
    blocks = [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
    responses = _responses(point, directions, blocks)
    jacobian, hessian = np.empty((len(multipliers), count)), np.empty((count, count))
    for block in blocks:
        dx, du = directions[:, block], np.ascontiguousarray(responses[:, block])
        jacobian[:, block] = _times(partials.constraints_x, dx) + _times(partials.constraints_u, du)
        # The mixed term is doubled, and the mean with the transpose shares it out again.
        hessian[:, block] = directions.T @ (_times(second.xx, dx) + 2 * _times(second.xu, du))
        hessian[:, block] += responses.T @ _times(second.uu, du)
    point.model.counts.hessian_products += count
    gradient = total(partials.objective_x @ directions + partials.objective_u @ responses)
    return gradient, jacobian, total(hessian + hessian.T) / 2


def _responses(point: Point, directions: Array, blocks: list[slice]) -> Array:
    """In blocks if the state's Jacobian may be factored, and a checked solve bears them out."""
    sensitivity, model = point.sensitivity, point.model
    jacobian, responses = (
        sensitivity.partials.residual_u,
        np.empty((len(point.u), directions.shape[1])),
    )
    if Matrices.required_of(model).may_factor and isinstance(jacobian, SparseMatrix):
        layout = jacobian.rows
        solver = SparseSolver(Stack(layout.comm, [layout]), symmetric=is_symmetric(jacobian))
        with suppress(LinearSolveError):
            solver.set_up(jacobian)
            for block in blocks:
                loads = _times(sensitivity.partials.residual_x, directions[:, block])
                responses[:, block] = solver.solve_columns(-loads)
            solver.release()
            _count(model, directions.shape[1])
            mixture = np.cos(np.arange(directions.shape[1]) ** 2)
            checked = sensitivity.tangent(directions @ mixture)
            if layout.norm(responses @ mixture - checked) <= _AGREEMENT * layout.norm(checked):
                return responses
    for number, direction in enumerate(directions.T):
        responses[:, number] = sensitivity.tangent(direction)
    return responses


def _count(model: Model, solves: int) -> None:
    """Scenarios keep the count of their work in their own Models."""
    wrapping = model.wrapping() if isinstance(model, ExtendedModel) else None
    for each in wrapping.inner if wrapping else [model]:
        each.counts.factorizations += 1
        each.counts.linear_solves += solves


def _times(matrix: Operator, vectors: Array) -> Array:
    assert isinstance(matrix, SparseMatrix)
    return matrix.times_columns(vectors)
