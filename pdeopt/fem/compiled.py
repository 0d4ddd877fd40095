"""A problem in UFL, compiled once for all its runs."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.meshes import mesh_of_domain
from pdeopt.backend.fenicsx.spaces import array_of, given_name, owned
from pdeopt.backend.stack import require_compiler
from pdeopt.core.box import Box
from pdeopt.core.compiled import CompiledProblem, NamedArrays
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Counts
from pdeopt.fem.assembly import Compiler
from pdeopt.fem.changes import is_among
from pdeopt.fem.controls import Controls
from pdeopt.fem.densities import density_of
from pdeopt.fem.functionals import (
    Constraint,
    Expression,
    Integral,
)
from pdeopt.fem.inner_product import control_product
from pdeopt.fem.model import FormModel
from pdeopt.fem.options import checked_options
from pdeopt.fem.shape import Shape
from pdeopt.fem.solution import SolutionFields
from pdeopt.fem.states import State, options_of_each
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array, Gather, Mask
from pdeopt.linalg.metric import Metric
from pdeopt.linalg.solver import Options
from pdeopt.linalg.sparse import SparseMatrix

_PACKAGE = f"{Path(__file__).parents[1]}/"


class CompiledForms(CompiledProblem):
    """What stands behind a `Problem`, whose arguments it takes once they have been checked.

    Attributes:
        states: The user's state Functions, in the order in which they were given.
        controls: The user's controls, as one vector.
        system: The forms and their derivatives.
        solid: The density whose part above one half is the design, if the problem names one.
        is_used: For each entry of x, whether a form or a boundary condition depends on it.
    """

    settings = "bounds", "constraints", "petsc_options", "coarser", "finer"
    cases = 1

    def __init__(
        self,
        *,
        states: Sequence[fem.Function],
        pdes: Sequence[State],
        controls: Controls,
        objective: Integral,
        constraints: Sequence[Constraint],
        bounds: Any,
        shape: Expression | None,
        region: ufl.Measure | None,
        inner_product: Any,
        petsc_options: Options | Sequence[Options | None],
        compiler: Compiler,
        solid: Expression | None,
        method: str,
    ) -> None:
        self.states, self.controls, self.comm = states, controls, controls.layout.comm
        self.bounds, self.constraints, self.petsc_options = bounds, constraints, petsc_options
        self.method, self.solid = method, solid
        self._check_start()
        self._made_with = controls.read()
        controls.bounds(bounds)  # Bad ones are to be refused before the long compilation.
        require_compiler()
        self.system = FormSystem(
            pdes,
            controls,
            objective=objective,
            constraints=constraints,
            compiler=compiler,
            shape=None if shape is None else Shape(shape, pdes),
        )
        for pde, rows in zip(pdes, self.system.equations, strict=False):
            if not any(unknown.function is pde.function for unknown in rows.jacobians):
                raise ProblemError(f"The residual does not depend on {pde.label}.")
        self._metric, self.is_used, self._is_free = self._inner_product(
            inner_product, region, compiler
        )
        self._overshooting: set[int] = set()
        self._bounds()
        self.limits()

    def model(self) -> FormModel:
        """A Model that starts from the present values."""
        self._check_start()
        bounds, limits = self._bounds(), self.limits()
        options = solver_options(self.petsc_options, len(self.states))
        density = density_of(self.controls, bounds, self.system.pdes, self.solid, self.constraints)
        return FormModel(self.system, bounds, limits, options, Counts(), density=density)

    def sizes(self) -> dict[str, int]:
        """The states' degrees of freedom."""
        return {"states": sum(part.size for part in self.system.states.parts[: len(self.states)])}

    def design(self) -> list[Any]:
        """The control Functions, and the values of the control Constants."""
        return [getattr(control, "value", control) for control in self.controls.given]

    def constraint_names(self) -> list[str]:
        """One that has no name goes by its number."""
        names = (constraint.quantity.name for constraint in self.constraints)
        return [name or f"constraint {number}" for number, name in enumerate(names)]

    def fields(self, multipliers: Sequence[Array], values: Array | None = None) -> SolutionFields:
        """The present solution, with its own values of c unless others are given."""
        values = self.system.constraint_values() if values is None else values
        return SolutionFields.of(
            self.system, self.constraints, values, multipliers, self.solid, self._made_with
        )

    def inputs(self) -> NamedArrays:
        """The meshes, the boundary values, the forms' data, the bounds and the limits."""
        forms, unknowns = self.system.forms, {each.function for each in self.system.unknowns}
        controls = list(map(array_of, self.controls.given))
        for domain in dict.fromkeys(each for form in forms for each in form.ufl_domains()):
            yield "the mesh", mesh_of_domain(domain).geometry.x
        for pde in self.system.pdes:
            yield from (
                ("a boundary value", a) for a in pde.dirichlet.data() if not is_among(a, controls)
            )
        for datum in dict.fromkeys(
            each for form in forms for each in (*form.constants(), *form.coefficients())
        ):
            if datum not in unknowns:
                kind = "Constant" if isinstance(datum, fem.Constant) else "Function"
                yield label_of(datum, kind) or f"a {kind}", array_of(datum)
        yield "the bounds", np.array(self.controls.bounds(self.bounds))
        yield "the limits", np.array([(each.lower, each.upper) for each in self.constraints])

    def has_own_start(self) -> bool:
        """A start that has only been moved within its bounds is still the same."""
        bounds, made_with, now = self._bounds(), self._made_with, self.controls.read()
        return bounds.layout.any(bounds.project(now) != bounds.project(made_with))

    def is_datum(self, variable: object) -> bool:
        """Whether something is a Constant or a Function that the problem holds as fixed data."""
        return (
            isinstance(variable, fem.Constant | fem.Function)
            and self.system.states.any(is_among(array_of(variable), self.system.data()))
            and not any(variable is control for control in self.controls.given)
        )

    def limits(self) -> Box:
        """The constraints' limits, with the volume that each entry of c now stands for."""
        layout, volumes = self.system.outputs, self.system.refresh()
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

    def _check_start(self) -> None:
        layout = self.controls.layout
        for number, values in enumerate(layout.split(self.controls.read())):
            if not layout.finite(values):
                raise ProblemError(
                    f"{self.controls.label(number)} starts with NaN or infinity. "
                    "Give it finite values: they are the start."
                )
        if not layout.finite(*map(owned, self.states)):
            raise ProblemError("The state starts with NaN or infinity. Set it to a finite guess.")

    def _inner_product(
        self, choice: Any, region: ufl.Measure | None, compiler: Compiler
    ) -> tuple[Metric, Mask, Mask]:
        """The control's metric, and which of its entries have an effect, and which may change."""
        controls, layout = self.controls, self.controls.layout
        choices = choice if isinstance(choice, list | tuple) else [choice] * len(controls.given)
        if len(choices) != len(controls.given):
            raise ProblemError("A list of inner products needs one for each control.")
        controlled = self.system.controlled
        on_boundary = Gather(layout, controlled).add_back(np.ones(len(controlled))) > 0

        matrix, weights = SparseMatrix(layout, layout), layout.zeros()
        acts, is_free = np.zeros((2, layout.owned), dtype=bool)
        for number, (unknown, chosen) in enumerate(zip(controls.unknowns, choices, strict=True)):
            shape = self.system.shape
            default = "H1" if shape and shape.copies(unknown.function) else "L2"
            product = control_product(
                unknown,
                self.system.forms,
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
        start = self.controls.read()
        lower, upper = self.controls.bounds(self.bounds)
        Box(lower, upper, self._metric).check("bounds")
        lower, upper = (np.where(self._is_free, bound, start) for bound in (lower, upper))
        self._warn_of_overshoot(lower, upper)
        return Box(lower, upper, self._metric, self.controls.field_numbers())

    def _warn_of_overshoot(self, lower: Array, upper: Array) -> None:
        """Once for each control, whenever it gets its bounds."""
        for number in self.controls.overshooting(lower, upper):
            if number not in self._overshooting:
                self._overshooting.add(number)
                warnings.warn(
                    f"{self.controls.label(number)} can pass its bounds between the nodes: they "
                    "hold at its degrees of freedom, and its element overshoots them. For bounds "
                    "that hold everywhere, use a Lagrange or DG space of degree 1 or 0.",
                    skip_file_prefixes=(_PACKAGE,),
                )


def forms_within(problem: CompiledProblem) -> CompiledForms:
    """Those of a Problem, or of the one within Scenarios."""
    (forms,) = problem.parts()
    assert isinstance(forms, CompiledForms)
    return forms


def solver_options(given: Any, count: int) -> list[dict[str, object]]:
    """The PETSc options of each of so many states."""
    return list(map(checked_options, options_of_each(given, count)))


def label_of(variable: object, kind: str) -> str | None:
    """What a message calls a Function or a Constant. None if the user has given it no name."""
    name = given_name(variable)
    return None if name is None else f"the {kind} '{name}'"
