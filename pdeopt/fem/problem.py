"""`Problem`: a PDE-constrained problem, stated with plain DOLFINx objects."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from pdeopt.core.compiled import checked_coarser, checked_finer
from pdeopt.core.errors import ProblemError
from pdeopt.core.statement import Statement
from pdeopt.fem.assembly import Compiler
from pdeopt.fem.compiled import CompiledForms, solver_options
from pdeopt.fem.controls import Control, Controls
from pdeopt.fem.functionals import (
    Constraint,
    Expression,
    Integral,
    Pointwise,
    as_integral,
    is_uniform_scalar,
    require_rank,
)
from pdeopt.fem.measures import require_entities, require_region
from pdeopt.fem.options import try_options
from pdeopt.fem.solution import mesh_of
from pdeopt.fem.states import ordered_states
from pdeopt.linalg.solver import Options


class Problem(Statement[CompiledForms]):
    """Minimise an objective over a control, subject to a PDE, bounds and constraints.

    Creating a Problem is collective, and compiles all derivative forms. Each run starts from the
    values that the control, the state and the other coefficients hold at that time.

    Args:
        state: The Function that the PDE determines, or a list of them.
        control: A Function, a Constant, or a list of them. It may be the value of a Dirichlet
            condition. Entries that no form or condition touches keep their values.
        residual: The PDE as a 1-form, linear or nonlinear in the state. For a list of states, one
            for each. They are solved in the order in which they depend on each other.
        objective: A 0-form, or an expression of `Integral`s. None for a discipline that has none.
        bcs: The Dirichlet conditions. If states share a space, a list of them for each state.
        bounds: (lower, upper), each a number, a Function or None. For a list of controls, one
            pair for all or a list of pairs.
        constraints: Comparisons of an `Integral` or a `Pointwise` with a limit.
        shape: A displacement of the mesh: a control, a state or an expression of them. All forms
            then hold on the deformed mesh, except the equations that determine the displacement.
        region: A measure such as `dx(2)`. Outside it, control Functions keep their values.
        inner_product: "L2", "H1" or a 2-form; for a list of controls, one for all or a list. The
            default is "H1" for a displacement in `shape`, and "L2" otherwise.
        petsc_options: Options for the state's linear (`ksp_`, `pc_`) and nonlinear (`snes_`)
            solver. The default is Newton's method with MUMPS. For a list of states, one dict for
            all or a list.
        entity_maps: As for `fem.form`, if the control lives on a submesh.
        solid: A density, as a Function or an expression. A run folder then holds a picture of the
            part where it exceeds one half, and in 3D that part as STL.
        method: The name of the method that "auto" is to pick, if the problem needs a certain one.
        coarser: A function that makes the same problem on a coarser mesh, or gives None. `minimize`
            then solves that first, and starts from its design.
        finer: A function that makes the same problem on a refined mesh or at a higher degree, or
            gives None. `minimize` then ends with a check of its design by that analysis.

    Raises:
        ProblemError: If the input cannot be right.
    """

    def __init__(
        self,
        *,
        state: fem.Function | Sequence[fem.Function],
        control: Control | Sequence[Control],
        residual: ufl.Form | Sequence[ufl.Form],
        objective: ufl.Form | Integral | None,
        bcs: Sequence[fem.DirichletBC] | Sequence[Sequence[fem.DirichletBC]] = (),
        bounds: Any = None,
        constraints: Sequence[Constraint] = (),
        shape: Expression | None = None,
        region: ufl.Measure | None = None,
        inner_product: str | ufl.Form | Sequence[str | ufl.Form | None] | None = None,
        petsc_options: Options | Sequence[Options | None] | None = None,
        entity_maps: Sequence[EntityMap] = (),
        solid: Expression | None = None,
        method: str = "auto",
        coarser: "Callable[[], Problem | None] | None" = None,
        finer: "Callable[[], Problem | None] | None" = None,
    ) -> None:
        self.state, self.control, self.bounds = state, control, bounds
        self.coarser, self.finer = checked_coarser(coarser), checked_finer(finer)
        states, constraints = _as_list(state), tuple(_as_list(constraints))
        self.constraints, self.petsc_options = constraints, petsc_options or {}
        _check_unknowns(states, _as_list(control))
        mesh = states[-1].function_space.mesh
        for options in filter(None, solver_options(self.petsc_options, len(states))):
            try_options(options, mesh.comm)
        residuals = list(residual) if isinstance(residual, list | tuple) else [residual]
        pdes = ordered_states(states, residuals, _as_list(bcs))
        _check_constraints(constraints)
        objective = fem.Constant(mesh, 0.0) * ufl.dx(mesh) if objective is None else objective
        if not (isinstance(objective, Integral) or is_uniform_scalar(objective)):
            require_rank(objective, 0, "The objective")
        if region is not None and not isinstance(region, ufl.Measure):
            raise ProblemError("`region` must be a measure, such as dx(2).")
        if solid is not None:
            mesh_of(solid)
        for pde in pdes:
            require_entities([pde.residual], f"The residual of {pde.label}", states)
        _check_measures(as_integral(objective), constraints)
        fields = [each for each in _as_list(control) if isinstance(each, fem.Function)]
        if region is not None and fields:
            home = fields[0].function_space.mesh
            require_region(region, home, "The control does not act within `region`")

        super().__init__(
            CompiledForms(
                states=states,
                pdes=pdes,
                controls=Controls(_as_list(control), mesh),
                objective=as_integral(objective),
                constraints=constraints,
                bounds=bounds,
                shape=shape,
                region=region,
                inner_product=inner_product,
                petsc_options=self.petsc_options,
                compiler=Compiler(entity_maps),
                solid=solid,
                method=method,
            )
        )


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    is_many = isinstance(value, Iterable) and not isinstance(value, ufl.core.expr.Expr | str)
    return list(value) if is_many else [value]


def _check_unknowns(states: Sequence[Any], controls: Sequence[Any]) -> None:
    for number, state in enumerate(states or [None]):
        if not isinstance(state, fem.Function):
            raise ProblemError(f"The state must be a fem.Function, not a {type(state).__name__}.")
        if any(state is other for other in states[:number]):
            raise ProblemError("A state is listed twice.")
    if not controls:
        raise ProblemError("There is no control. Give a Function, a Constant or a list of them.")
    for number, control in enumerate(controls):
        if not isinstance(control, fem.Function | fem.Constant):
            raise ProblemError(
                f"A control must be a fem.Function or fem.Constant, not a {type(control).__name__}."
            )
        if any(control is other for other in (*states, *controls[:number])):
            raise ProblemError("A control is listed twice, or is the state as well.")
    for unknown in (*states, *controls):
        if unknown.dtype != np.float64:
            raise ProblemError(f"The state and the controls must be float64, not {unknown.dtype}.")
        if isinstance(unknown, fem.Function) and unknown.function_space.component():
            raise ProblemError(
                "A state or control cannot be a view made by `.sub()`. Give the whole Function, "
                "and hold a part of a control still by equal bounds."
            )


def _check_measures(objective: Integral, constraints: Sequence[Constraint]) -> None:
    quantities = {f"Constraint {n}": c.quantity for n, c in enumerate(constraints)}
    for role, quantity in {"The objective": objective, **quantities}.items():
        what = f"{role} ('{quantity.name}')" if quantity.name else role
        if isinstance(quantity, Integral):
            require_entities(filter(None, [quantity.form, *quantity.inner.values()]), what)
        elif isinstance(quantity, Pointwise) and quantity.region is not None:
            require_region(quantity.region, quantity.space.mesh, f"{what} applies nowhere")


def _check_constraints(constraints: Sequence[object]) -> None:
    for number, constraint in enumerate(constraints):
        if not isinstance(constraint, Constraint):
            raise ProblemError(
                f"Constraint {number} is a {type(constraint).__name__}, not a comparison. "
                "Write Integral(form) <= limit or Pointwise(expression, space) <= limit."
            )
