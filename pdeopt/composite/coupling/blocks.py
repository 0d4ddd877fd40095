"""The bounds and the inner products of the design variables of a network."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdeopt.composite.coupling.discipline import Discipline, Link
from pdeopt.composite.coupling.network import DesignBlock
from pdeopt.core.box import Box
from pdeopt.core.errors import ProblemError
from pdeopt.linalg.copies import Assembly, Copies
from pdeopt.linalg.layout import Array, Indices, Layout
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.sparse import SparseMatrix


def control_block(controls: Sequence[tuple[Discipline, Indices]]) -> DesignBlock:
    """Entries of a control that no coupling sets. Collective.

    Several disciplines may share them, and the bounds of all then apply.
    """
    boxes = [(each.model.bounds, entries) for each, entries in controls]
    (first, entries), start = boxes[0], controls[0][0].model.start[controls[0][1]]
    layout = Layout(first.layout.comm, len(entries))
    # A discipline fixes the entries that have no effect on it, but they may have one on another.
    free = np.array([box.is_free[at] for box, at in boxes])
    applies = free | ~free.any(axis=0)
    lower = np.max(np.where(applies, [box.lower[at] for box, at in boxes], -np.inf), axis=0)
    upper = np.min(np.where(applies, [box.upper[at] for box, at in boxes], np.inf), axis=0)
    weights = np.sum(applies * [box.metric.weights[at] for box, at in boxes], axis=0)

    matrix = None
    if layout.size and not first.metric.is_diagonal and not layout.any(free != free[0]):
        numbers = np.full(first.layout.owned, -1)
        numbers[entries] = layout.indices
        part = Copies(layout, [numbers])
        matrix, weights = Assembly(part, part)([first.metric.matrix]), first.metric.weights[entries]
    fields = None if first.fields is None else first.fields[entries]
    box = Box(lower, upper, Metric(layout, weights, matrix), fields)
    box.check(f"bounds on a control of the discipline '{controls[0][0].name}'")
    return DesignBlock(start, box, controls=controls)


def parameter_block(values: Array, box: Box, links: Sequence[Link]) -> DesignBlock:
    """Parameters, measured by what they do to their targets. Collective.

    The steps are then those of the underlying field, however many the parameters are.
    """
    layout, gram, weights = box.layout, np.zeros((len(values),) * 2), np.zeros(len(values))
    for link in links:
        metric, columns, masses = link.target.model.bounds.metric, [], []
        for unit in np.eye(len(values)):
            change = metric.layout.zeros()
            change[link.entries] = link.is_used * (link.transfer @ unit)
            columns.append(link.transfer.T @ (link.is_used * (metric @ change)[link.entries]))
            masses.append(link.transfer.T @ (metric.weights * change)[link.entries])
        lumped = np.abs(masses).sum(axis=1)
        gram += np.array(columns) / (lumped.sum() or 1.0)
        weights += lumped / (lumped.sum() or 1.0)
    if not gram.any():
        raise ProblemError(
            f"No parameter has an effect on the discipline '{links[0].target.name}'. Check the "
            "`transfer`, or that the box of a FreeForm holds nodes at which its target acts."
        )
    unused = np.where(weights > 0, 0.0, 1 / len(values))
    gram += np.diag(1e-3 * weights + unused)  # The parameters may not be independent.
    is_diagonal = np.count_nonzero(gram) == len(values)
    matrix = None if is_diagonal else SparseMatrix.from_serial(gram, layout, layout)
    metric = Metric(layout, np.diag(gram) if is_diagonal else weights + unused, matrix)
    return DesignBlock(values, replace(box, metric=metric), links=links)
