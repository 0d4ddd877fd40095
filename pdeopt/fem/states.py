"""The user's states, each with its equation and conditions, in the order of their dependence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.conditions import is_condition_on
from pdeopt.backend.fenicsx.spaces import given_name
from pdeopt.core.errors import ProblemError
from pdeopt.fem.controls import same_space
from pdeopt.fem.dirichlet import Dirichlet
from pdeopt.fem.functionals import require_rank


@dataclass(frozen=True, eq=False)
class State:
    """A Function and the PDE that determines it.

    Attributes:
        function: The unknown.
        residual: The PDE, as a 1-form.
        dirichlet: Its conditions.
        number: Its place in the user's list.
        label: What a message calls it.
    """

    function: fem.Function
    residual: ufl.Form
    dirichlet: Dirichlet
    number: int
    label: str


def ordered_states(
    functions: Sequence[fem.Function], residuals: Sequence[Any], bcs: Sequence[Any]
) -> list[State]:
    """The states, each after those that its equation holds. Collective."""
    if len(residuals) != len(functions):
        raise ProblemError(
            f"There are {len(functions)} states and {len(residuals)} residuals. "
            "Give one residual for each state, in the same order."
        )
    labels = [_label(functions, number) for number in range(len(functions))]
    for function, residual, label in zip(functions, residuals, labels, strict=True):
        _check_residual(residual, function, label, alone=len(functions) == 1)
    conditions = _conditions_of_each(functions, bcs)
    states = [
        State(function, residuals[n], Dirichlet(function, conditions[n], functions), n, labels[n])
        for n, function in enumerate(functions)
    ]
    needs = {
        state: [s for s in states if s is not state and s.function in state.residual.coefficients()]
        for state in states
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " and ".join(state.label for state in error.args[1][1:])
        raise ProblemError(
            f"The equations of {circle} depend on each other, so neither can be solved first. "
            "State them as one equation in a mixed space, or as the disciplines of a Coupled."
        ) from None


def options_of_each(given: Any, count: int) -> Sequence[Any]:
    """The `petsc_options` of each state, from one dict for all or from a list."""
    if isinstance(given, Mapping) or not isinstance(given, list | tuple) or count == 1:
        return [given] * count
    if len(given) != count:
        raise ProblemError("A list of `petsc_options` needs one dict, or None, for each state.")
    return [{} if options is None else options for options in given]


def _label(functions: Sequence[fem.Function], number: int) -> str:
    if len(functions) == 1:
        return "the state"
    name = given_name(functions[number])
    return f"state {number} of the list" if name is None else f"the state '{name}'"


def _check_residual(residual: Any, function: fem.Function, label: str, *, alone: bool) -> None:
    what = "The residual" if alone else f"The residual of {label}"
    require_rank(residual, 1, what)
    if not all(same_space(test, function) for test in residual.arguments()):
        raise ProblemError(f"{what} is misplaced: its test function must be in the state's space.")
    if residual.arguments()[0].number() != 0:
        raise ProblemError(f"{what} needs a TestFunction, but has a TrialFunction.")


def _conditions_of_each(functions: Sequence[fem.Function], bcs: Sequence[Any]) -> list[list[Any]]:
    """Share out the conditions by their spaces, unless there is a list for each state."""
    if bcs and all(isinstance(entry, list | tuple) for entry in bcs):
        if len(bcs) != len(functions):
            raise ProblemError("`bcs` must be one list of conditions, or one list for each state.")
        return [list(entry) for entry in bcs]
    if len(functions) == 1:
        return [list(bcs)]
    shares: list[list[Any]] = [[] for _ in functions]
    for number, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise ProblemError(f"`bcs` must hold results of fem.dirichletbc, not {bc!r}.")
        owners = [
            share
            for share, function in zip(shares, functions, strict=True)
            if is_condition_on(function, bc)
        ]
        if len(owners) != 1:
            raise ProblemError(
                f"Boundary condition {number} is on the space of {len(owners)} states, and must be "
                "on that of one. If states share a space, give `bcs` as one list for each state."
            )
        owners[0].append(bc)
    return shares
