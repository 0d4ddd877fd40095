"""`Scenarios`: one design for several sets of data."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.composite.data import DataTable, Datum
from pdeopt.composite.scenarios.compiled import CompiledScenarios
from pdeopt.core.compiled import checked_coarser, checked_finer
from pdeopt.core.errors import ProblemError, together
from pdeopt.core.statement import Statement, compiled
from pdeopt.fem.problem import Problem
from pdeopt.linalg.layout import Array


class Scenarios(Statement[CompiledScenarios]):
    """Minimise a weighted sum of a Problem's objective over load cases or collocation points.

    The scenarios share the control and the compiled forms. Each has its own state, and must meet
    every constraint. Creating them is collective. See docs/scenarios.md.

    Args:
        problem: The statement of one scenario.
        data: For each Constant or Function that varies, its value in each scenario. A Function's
            value is a Function in its space, a number, or what `interpolate` takes. It is copied.
        weights: One for each scenario. The default gives the mean.
        comm: The ranks to spread the scenarios over, if each has the whole mesh, on COMM_SELF.
        coarser: As for a Problem, but it gives Scenarios. The problem's own is not used.
        finer: Likewise.

    Raises:
        ProblemError: If the input cannot be right.
    """

    def __init__(
        self,
        problem: Problem,
        data: Mapping[Datum, Iterable[Any]],
        weights: ArrayLike | None = None,
        *,
        comm: MPI.Comm | None = None,
        coarser: "Callable[[], Scenarios | None] | None" = None,
        finer: "Callable[[], Scenarios | None] | None" = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"Scenarios takes a Problem, not a {type(problem).__name__}.")
        self.problem, forms = problem, compiled(problem)
        self.coarser, self.finer = checked_coarser(coarser), checked_finer(finer)
        across = _ranks_to_spread_over(forms.comm, comm)
        table = together(across, lambda: DataTable(forms, data, "scenario"))
        self.weights = together(across, lambda: _weights(weights, len(table)))
        super().__init__(CompiledScenarios(problem, table, self.weights, across))

    def __len__(self) -> int:
        """The number of scenarios."""
        return len(self.weights)

    def select(self, number: int) -> None:
        """Put one scenario's data in the user's objects, with the last run's design and state.

        A run leaves scenario 0 there. Collective.
        """
        if number not in range(len(self)):
            raise ProblemError(f"The scenarios are numbered 0 to {len(self) - 1}, not {number!r}.")
        compiled(self).select(number)


def _ranks_to_spread_over(of_mesh: MPI.Comm, comm: object) -> MPI.Comm:
    if comm is None:
        return MPI.COMM_SELF
    if not isinstance(comm, MPI.Comm):
        raise ProblemError(f"`comm` must be an MPI communicator, not {comm!r}.")
    if of_mesh.size > 1:
        raise ProblemError(
            "The mesh is distributed, so the scenarios cannot be. Leave out `comm`, or create the "
            "mesh on MPI.COMM_SELF."
        )
    return comm


def _weights(given: Any, count: int) -> Array:
    try:
        weights = np.full(count, 1 / count) if given is None else np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if not (weights.shape == (count,) and np.isfinite(weights).all() and weights.sum() > 0):
        raise ProblemError(f"`weights` must be {count} finite numbers with a positive sum.")
    return weights
