"""A Problem's controls and states as the sources and targets of couplings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from pdeopt.backend.fenicsx.meshes import reference_coordinates
from pdeopt.backend.fenicsx.search import nearest_cells, relative_distances
from pdeopt.backend.fenicsx.spaces import (
    basis_values,
    block_size,
    cell_nodes,
    is_nodal,
    owned_size,
    with_ghosts,
)
from pdeopt.composite.coupling.discipline import StateOutput
from pdeopt.composite.coupling.transfer import Variable
from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ProblemError
from pdeopt.core.own.problem import OwnProblem
from pdeopt.fem.compiled import CompiledForms
from pdeopt.linalg.layout import Array, Gather, Layout
from pdeopt.linalg.sparse import SparseMatrix, Term

_NEAR = 0.5  # How far outside the source's mesh a node may lie, as a share of a cell's size.


type Part = CompiledForms | OwnProblem


def controls_of(problem: CompiledProblem) -> Sequence[Any]:
    """The control Functions and Constants. A user's own Model has none."""
    return problem.controls.given if isinstance(problem, CompiledForms) else ()


def states_of(problem: CompiledProblem) -> Sequence[Any]:
    """The state Functions. A user's own Model has none."""
    return problem.states if isinstance(problem, CompiledForms) else ()


def control_variable(problem: CompiledForms, control: Any, label: str) -> Variable:
    """One of the controls."""
    layout = problem.controls.layout
    number = next(n for n, each in enumerate(controls_of(problem)) if each is control)
    entries, part = np.arange(layout.owned)[layout.slices[number]], layout.parts[number]
    if isinstance(control, fem.Constant):
        length, positions = part.size, part.indices
    else:
        length, positions = len(control.x.array), np.arange(part.owned)
    return Variable(
        label, entries, length, positions, layout.comm.size > 1, problem.is_used[entries]
    )


def state_variable(
    problem: CompiledForms, state: fem.Function, label: str
) -> tuple[Variable, StateOutput]:
    """One of the states. Its values under Dirichlet conditions are not in u. Collective."""
    system = problem.system
    number = next(n for n, pde in enumerate(system.pdes) if pde.function is state)
    entries = np.arange(system.states.owned)[system.states.slices[number]]
    controlled, is_fixed = system.controlled[entries], system.is_fixed[entries]
    is_given, dirichlet = is_fixed & (controlled < 0), system.pdes[number].dirichlet
    output = StateOutput(
        entries,
        ~is_given,
        Gather(system.controls.layout, controlled),
        lambda: np.where(is_given, dirichlet.values(), 0.0),
    )
    positions, is_distributed = np.arange(len(entries)), system.states.comm.size > 1
    length, is_used = len(state.x.array), np.full(len(entries), True)
    return Variable(label, entries, length, positions, is_distributed, is_used), output


def displaced_nodes(target: Any, what: str) -> Array:
    """The coordinates of a displacement's nodes, ghosts included."""
    space = target.function_space if isinstance(target, fem.Function) else None
    if space is None or not is_nodal(space) or space.value_shape != (space.mesh.geometry.dim,):
        raise ProblemError(
            f"{what} needs a `transfer`, as its target is no displacement: a Lagrange Function "
            "with a component for each axis."
        )
    return space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]


def interpolation(
    source: fem.Function, target: fem.Function, variable: Variable, what: str
) -> SparseMatrix:
    """The values of one Function at the nodes of another, on any mesh. Collective.

    Only the used nodes are looked for. The rank whose cells are nearest holds a node's row.
    """
    domain, codomain = source.function_space, target.function_space
    block, mesh = block_size(domain), domain.mesh
    is_lagrange = all(
        space.ufl_element().family_name in ("P", "Lagrange", "Q")
        and not space.ufl_element().is_mixed
        for space in (domain, codomain)
    )
    if (
        not is_lagrange
        or source.ufl_shape != target.ufl_shape
        or mesh.comm.size != codomain.mesh.comm.size
    ):
        raise ProblemError(
            f"{what} has mismatched spaces. Without a `transfer`, both must be Lagrange or DG "
            "spaces of one shape, on meshes that the same ranks share."
        )
    comm = mesh.comm
    rows, columns = Layout(comm, owned_size(codomain)), Layout(comm, owned_size(domain))
    wanted = np.flatnonzero(variable.is_used[::block])
    points = np.concatenate(comm.allgather(codomain.tabulate_dof_coordinates()[wanted]))
    firsts = np.concatenate(comm.allgather(rows.indices[block * wanted]))

    cells = nearest_cells(mesh, points)
    everyone = np.array(comm.allgather(relative_distances(mesh, points, cells)))
    if far := np.count_nonzero(everyone.min(axis=0) > _NEAR):
        raise ProblemError(f"{what} sets {far} nodes that lie outside the mesh that it reads.")
    mine = everyone.argmin(axis=0) == comm.rank
    points, cells, firsts = points[mine], cells[mine], firsts[mine]

    values = basis_values(domain, reference_coordinates(mesh, points, cells))
    values[abs(values) < 1e-12] = 0.0  # Rounding must not make a constant node look coupled.
    nodes = cell_nodes(domain)[cells]
    places = np.repeat(np.arange(len(cells)), nodes.shape[1]), nodes.ravel()
    shape = len(cells), len(source.x.array) // block
    scalar = scipy.sparse.csr_array((values.ravel(), places), shape)
    term = Term(
        Gather(rows, (firsts[:, None] + np.arange(block)).ravel()),
        scipy.sparse.kron(scalar, scipy.sparse.eye_array(block), "csr"),
        Gather(columns, with_ghosts(domain, columns.indices).astype(np.int64)),
    )
    return SparseMatrix(rows, columns, [term])
