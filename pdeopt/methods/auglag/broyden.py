"""A dense approximation of the constraints' Jacobian, with its rows shared among the ranks."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pdeopt.core.model import Model
from pdeopt.core.point import Sensitivity
from pdeopt.linalg.layout import Array

_NEGLIGIBLE = 1e-20  # The squared error of a prediction, relative to the prediction's own square.
_LIFE = 0.1  # The updates to make before measuring J again, as a share of the solves that takes.
_STALE = 0.01  # The relative error along a step that then calls for it.
_BLOCK = 64  # Rows to update at once, so that no second matrix is ever allocated.


class AdjointBroyden:
    """Starts as the true Jacobian J, and follows it by rank-one updates. Collective.

    Each rank holds the rows of its own constraints. See Schlenkrich, Griewank and Walther, "On the
    local convergence of adjoint Broyden methods".
    """

    def __init__(self, sensitivity: Sensitivity) -> None:
        model = sensitivity.model
        self._controls, self._limits = model.bounds.layout, model.limits
        self._counts = np.diff(self._controls.offsets).tolist()
        self.rows = np.empty((model.limits.layout.owned, self._controls.size))
        self._measure(sensitivity)

    def __matmul__(self, step: Array) -> Array:
        """A s."""
        return self.rows @ self._whole(step)

    def transposed(self, multipliers: Array) -> Array:
        """Aᵀ y."""
        product = self._controls.zeros()
        self._controls.comm.Reduce_scatter(multipliers @ self.rows, product, self._counts)
        return product

    def update(self, sensitivity: Sensitivity, step: Array) -> None:
        """Make A s = J s, and σᵀA = σᵀJ for the error σ = (J − A) s, in two solves.

        An update mends one direction, and a long step spoils them all. So an A that is old and
        still wrong is measured anew.
        """
        metric, true = self._limits.metric, sensitivity.jacobian(step)
        error = true - self @ step
        squared = metric.norm(error) ** 2
        if squared <= _NEGLIGIBLE * metric.norm(true) ** 2:
            return
        self._updates_left -= 1
        if self._updates_left < 0 and squared > _STALE**2 * metric.norm(true) ** 2:
            self._measure(sensitivity)
            return
        dual = metric @ error / squared
        correction = self._whole(sensitivity.jacobian_transposed(dual) - self.transposed(dual))
        for first in range(0, len(error), _BLOCK):
            block = slice(first, first + _BLOCK)
            self.rows[block] += np.outer(error[block], correction)

    def _measure(self, sensitivity: Sensitivity) -> None:
        """Make A = J, in a solve for each row or for each column, whichever are fewer."""
        outputs, controls = self._limits.layout, self._controls
        if outputs.size < controls.size:
            for i in range(outputs.size):
                is_row = outputs.indices == i
                self.rows[is_row] = self._whole(sensitivity.jacobian_transposed(1.0 * is_row))
        else:
            for j in range(controls.size):
                self.rows[:, j] = sensitivity.jacobian(1.0 * (controls.indices == j))
        self._updates_left = _LIFE * min(outputs.size, controls.size)

    def _whole(self, part: Array) -> Array:
        whole = np.empty(self._controls.size)
        self._controls.comm.Allgatherv(np.ascontiguousarray(part), [whole, self._counts])
        return whole


def refusal_of_size(model: Model) -> str | None:
    """Why the dense Jacobian cannot be held, if its rows would not fit some machine. Collective."""
    controls, outputs = model.bounds.layout, model.limits.layout
    machines = controls.comm.allgather((MPI.Get_processor_name(), outputs.owned))
    rows_here = sum(rows for name, rows in machines if name == MPI.Get_processor_name())
    share = controls.max(np.array([8 * rows_here * controls.size / _memory()]))
    if share <= 0.5:
        return None
    return (
        f"its dense Jacobian of {outputs.size:,} x {controls.size:,} entries needs "
        f"{8e-9 * outputs.size * controls.size:,.1f} GB, which is {share:.0%} of the memory, and "
        "half is the most allowed; AugLag(hessian='split') and the default 'exact' store no matrix"
    )


def _memory() -> int:
    """The bytes that this machine has, or that its container is allowed."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min(sizes)
