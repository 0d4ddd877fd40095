"""The coupled direct and adjoint equations of MDF, solved by linear sweeps over y."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pdeopt.composite.coupling.idf import Derivatives, solved_by
from pdeopt.composite.coupling.network import Network
from pdeopt.composite.coupling.sweeps import ROUNDING, CouplingNorm, Sweep, fixed_point
from pdeopt.linalg.gcrot import Gcrot
from pdeopt.linalg.layout import Array

_MOST_ITERATIONS = 300


class DirectSolve:
    """Solves with the Jacobian of an Mdf's state equation. Collective.

    Args:
        network: The disciplines.
        derivatives: Theirs, at the point.
        solver: "gauss-seidel" or "jacobi" repeats that sweep. "newton" uses GCROT, with a
            Gauss-Seidel sweep as the preconditioner.
        norm: That of y.
        tolerance: The relative accuracy of y.
    """

    def __init__(
        self,
        network: Network,
        derivatives: Derivatives,
        solver: str,
        norm: CouplingNorm,
        tolerance: float,
    ) -> None:
        self._network, self._parts, self._solver = network, derivatives.parts, solver
        self._norm, self._tolerance = norm, tolerance

    def __call__(self, rhs: Array) -> Array:
        """The solution, in u and y."""
        network, solver = self._network, self._solver
        of_u, of_y = np.split(rhs, [network.state_layout.owned])
        states = network.split_states(0 * of_u)
        sweep = self._sweep(network.split_states(of_u), of_y, states)
        if solver == "newton":
            first = sweep(0 * of_y)
            solution = self._krylov.solve(first, self._tolerance, _MOST_ITERATIONS)
            if not solution.residual <= max(ROUNDING, self._tolerance):
                raise self._norm.failure(
                    solution.space.remainder, "meets a singular Jacobian", solver
                )
            y = sweep(solution.x) if network.couplings.layout.size else first
        else:
            y = fixed_point(sweep, 0 * of_y, lambda *_: self._norm, self._tolerance)
        network.update_counts()
        return np.concatenate([network.join_states(states), y])

    @cached_property
    def _krylov(self) -> Gcrot:
        """For I − S, where S is a Gauss-Seidel sweep without a right-hand side."""
        network, layout = self._network, self._network.couplings.layout
        loads = network.split_states(network.state_layout.zeros())
        sweep = self._sweep(loads, layout.zeros(), list(loads))
        return Gcrot(lambda y: y - sweep(y), layout, self._norm.weights)

    def _sweep(self, loads: Sequence[Array], of_y: Array, states: list[Array]) -> Sweep:
        def step(number: int, y: Array) -> Array:
            each, first = self._parts[number]
            control = each.inputs.restrict(y)
            with each.named():
                load = loads[number] - first.residual_x @ control
            states[number] = solved_by(each, first.solve, load)
            return each.response_change(control, states[number]) - of_y

        steps = [(each.responses.mask, partial(step, n)) for n, (each, _) in enumerate(self._parts)]
        return Sweep(steps, self._solver == "jacobi")


class AdjointSolve(DirectSolve):
    """The same for the transpose, in which values flow the other way."""

    def _sweep(self, loads: Sequence[Array], of_y: Array, states: list[Array]) -> Sweep:
        def step(number: int, y: Array) -> Array:
            each, first = self._parts[number]
            by_control, by_state = each.pull_back_response(y, len(loads[number]))
            states[number] = solved_by(each, first.solve_transposed, loads[number] - by_state)
            with each.named():
                by_control = by_control + first.residual_x.T @ states[number]
            return each.inputs.extend(by_control) - of_y

        inputs = [each.inputs.mask for each, _ in self._parts]
        steps = [(entries, partial(step, n)) for n, entries in enumerate(inputs)]
        return Sweep(steps[::-1], self._solver == "jacobi")
