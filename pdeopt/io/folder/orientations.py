"""Functions in H(div) and H(curl), whose stored values hold for one partition of the mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.orientation import is_oriented, orientations, reorient
from pdeopt.backend.fenicsx.spaces import with_ghosts
from pdeopt.composite.coupling.variables import controls_of, states_of
from pdeopt.core.compiled import CompiledProblem
from pdeopt.io.folder.order import order_in


def oriented_functions(problem: CompiledProblem) -> list[fem.Function]:
    """The controls and the states in such spaces, each once."""
    unknowns = (each for part in problem.parts() for each in (*controls_of(part), *states_of(part)))
    functions = dict.fromkeys(each for each in unknowns if isinstance(each, fem.Function))
    return [each for each in functions if is_oriented(each.function_space)]


def described_orientations(problem: CompiledProblem) -> dict[str, Any]:
    """What to store of the cells' orientations. Rank 0 gets it whole. Collective."""
    stored = {}
    for number, function in enumerate(oriented_functions(problem)):
        cells = _cells(function)
        order = order_in([cells])
        stored[str(number)] = order.whole(orientations(cells.mesh)[: order.layout.owned] * 1.0)
    return stored


def fit_orientations(problem: CompiledProblem, stored: Mapping[str, Any]) -> None:
    """Convert the Functions from the stored orientations to the present ones. Collective."""
    for number, function in enumerate(oriented_functions(problem)):
        cells = _cells(function)
        old = with_ghosts(cells, stored[str(number)][order_in([cells]).places])
        reorient(function, old.astype(np.uint32))


def _cells(function: fem.Function) -> fem.FunctionSpace:
    return fem.functionspace(function.function_space.mesh, ("DG", 0))
