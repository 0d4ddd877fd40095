"""`Problem`: a PDE-constrained problem, stated with plain DOLFINx objects."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from pdeopt.backend.stack import require_compiler
from pdeopt.core.box import Box
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Counts, ModelSource
from pdeopt.fem.assembly import Compiler, owned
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
from pdeopt.fem.inner_product import control_product
from pdeopt.fem.measures import require_entities, require_region
from pdeopt.fem.model import FormModel
from pdeopt.fem.options import checked_options, try_options
from pdeopt.fem.shape import Shape
from pdeopt.fem.solution import SolutionFields, mesh_of
from pdeopt.fem.states import options_of_each, ordered_states
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array, Gather, Mask
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.solver import Options
from pdeopt.linalg.sparse import SparseMatrix

_PACKAGE = f"{Path(__file__).parents[1]}/"


class Problem(ModelSource):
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
    ) -> None:
        self._method = method
        self.state, self.control, self.bounds = state, control, bounds
        self.constraints = tuple(_as_list(constraints))
        self._states = _as_list(state)
        _check_unknowns(self._states, _as_list(control))
        self.petsc_options = petsc_options or {}
        mesh = self._states[-1].function_space.mesh
        self._comm = mesh.comm
        for options in filter(None, self._options()):
            try_options(options, mesh.comm)
        residuals = list(residual) if isinstance(residual, list | tuple) else [residual]
        pdes = ordered_states(self._states, residuals, _as_list(bcs))
        _check_constraints(self.constraints)
        objective = fem.Constant(mesh, 0.0) * ufl.dx(mesh) if objective is None else objective
        if not (isinstance(objective, Integral) or is_uniform_scalar(objective)):
            require_rank(objective, 0, "The objective")
        if region is not None and not isinstance(region, ufl.Measure):
            raise ProblemError("`region` must be a measure, such as dx(2).")
        if solid is not None:
            mesh_of(solid)
        self._solid = solid
        for pde in pdes:
            require_entities([pde.residual], f"The residual of {pde.label}", self._states)
        _check_measures(as_integral(objective), self.constraints)
        fields = [each for each in _as_list(control) if isinstance(each, fem.Function)]
        if region is not None and fields:
            home = fields[0].function_space.mesh
            require_region(region, home, "The control does not act within `region`")

        self._controls = Controls(_as_list(control), mesh)
        self._check_start()
        self._controls.bounds(bounds)
        require_compiler()
        compiler = Compiler(entity_maps)
        self._system = FormSystem(
            pdes,
            self._controls,
            objective=as_integral(objective),
            constraints=self.constraints,
            compiler=compiler,
            shape=None if shape is None else Shape(shape, pdes),
        )
        for pde, rows in zip(pdes, self._system.equations, strict=False):
            if not any(unknown.function is pde.function for unknown in rows.jacobians):
                raise ProblemError(f"The residual does not depend on {pde.label}.")
        self._metric, self._acts, self._is_free = self._inner_product(
            inner_product, region, compiler
        )
        self._overshooting: set[int] = set()
        self._bounds()
        self._limits()

    def _model(self) -> FormModel:
        """A Model that starts from the present values."""
        self._check_start()
        return FormModel(self._system, self._bounds(), self._limits(), self._options(), Counts())

    def _options(self) -> list[dict[str, object]]:
        return list(map(checked_options, options_of_each(self.petsc_options, len(self._states))))

    def _sizes(self) -> dict[str, int]:
        return {"states": sum(part.size for part in self._system.states.parts[: len(self._states)])}

    def _design(self) -> list[Any]:
        return [getattr(control, "value", control) for control in self._controls.given]

    def _constraint_names(self) -> list[str]:
        names = (getattr(constraint.quantity, "name", None) for constraint in self.constraints)
        return [name or f"constraint {number}" for number, name in enumerate(names)]

    def _fields(self, multipliers: Sequence[Array], values: Array | None = None) -> SolutionFields:
        """The present solution, for output, with its own values of c unless others are given."""
        values = self._system.constraint_values() if values is None else values
        return SolutionFields.of(self._system, self.constraints, values, multipliers, self._solid)

    def _check_start(self) -> None:
        layout = self._controls.layout
        for number, values in enumerate(layout.split(self._controls.read())):
            if not layout.finite(values):
                raise ProblemError(
                    f"{self._controls.label(number)} starts with NaN or infinity. "
                    "Give it finite values: they are the start."
                )
        if not layout.finite(*map(owned, self._states)):
            raise ProblemError("The state starts with NaN or infinity. Set it to a finite guess.")

    def _inner_product(
        self, choice: Any, region: ufl.Measure | None, compiler: Compiler
    ) -> tuple[Metric, Mask, Mask]:
        """The control's metric, and which of its entries have an effect, and which may change."""
        controls, layout = self._controls, self._controls.layout
        choices = choice if isinstance(choice, list | tuple) else [choice] * len(controls.given)
        if len(choices) != len(controls.given):
            raise ProblemError("A list of inner products needs one for each control.")
        controlled = self._system.controlled
        on_boundary = Gather(layout, controlled).add_back(np.ones(len(controlled))) > 0

        matrix, weights = SparseMatrix(layout, layout), layout.zeros()
        acts, is_free = np.zeros((2, layout.owned), dtype=bool)
        for number, (unknown, chosen) in enumerate(zip(controls.unknowns, choices, strict=True)):
            shape = self._system.shape
            default = "H1" if shape and shape.copies(unknown.function) else "L2"
            product = control_product(
                unknown,
                self._system.forms,
                compiler,
                on_boundary=on_boundary,
                choice=default if chosen is None else chosen,
                region=region,
            )
            if not layout.any(product.acts):
                raise ProblemError(
                    f"{controls.label(number)} appears in no form and no boundary condition, or "
                    "only where a measure is empty or a later condition overrides it. "
                    "Use this very object in them, not a copy."
                )
            if not layout.any(product.free):
                raise ProblemError(f"{controls.label(number)} does not act within `region`.")
            matrix, weights = matrix + product.matrix, weights + product.weights
            acts, is_free = acts | product.acts, is_free | product.free

        idle = 1.0 * (weights == 0)
        matrix, weights = matrix + SparseMatrix.diagonal_of(layout, idle), weights + idle
        probe = layout.noise()
        is_diagonal = not layout.any(~np.isclose(matrix @ probe, weights * probe, 1e-12, 0.0))
        return Metric(layout, weights, None if is_diagonal else matrix), acts, is_free

    def _bounds(self) -> Box:
        start = self._controls.read()
        lower, upper = self._controls.bounds(self.bounds)
        Box(lower, upper, self._metric).check("bounds")
        lower, upper = (np.where(self._is_free, bound, start) for bound in (lower, upper))
        self._warn_of_overshoot(lower, upper)
        return Box(lower, upper, self._metric, self._controls.field_numbers())

    def _warn_of_overshoot(self, lower: Array, upper: Array) -> None:
        """Once for each control, whenever it gets its bounds."""
        for number in self._controls.overshooting(lower, upper):
            if number not in self._overshooting:
                self._overshooting.add(number)
                warnings.warn(
                    f"{self._controls.label(number)} can pass its bounds between the nodes: they "
                    "hold at its degrees of freedom, and its element overshoots them. For bounds "
                    "that hold everywhere, use a Lagrange or DG space of degree 1 or 0.",
                    skip_file_prefixes=(_PACKAGE,),
                )

    def _limits(self) -> Box:
        layout, volumes = self._system.outputs, self._system.refresh()
        fields = np.repeat(np.arange(len(layout.parts)), [part.owned for part in layout.parts])
        for number, part in enumerate(layout.split(volumes)):
            if not layout.any(part > 0):
                raise ProblemError(f"The region of constraint {number} holds no cell.")
        applies = volumes > 0
        lower = np.where(applies, np.array([c.lower for c in self.constraints])[fields], -np.inf)
        upper = np.where(applies, np.array([c.upper for c in self.constraints])[fields], np.inf)
        limits = Box(lower, upper, Metric(layout, np.where(applies, volumes, 1.0)), fields)
        limits.check("constraints' limits")
        return limits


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
    for what, quantity in {"The objective": objective, **quantities}.items():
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
