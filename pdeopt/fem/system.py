"""A problem's forms, differentiated and compiled once, as functions of the vectors x and u.

The vector u holds the degrees of freedom of each state, then one entry for each integral that
enters the problem nonlinearly. Giving such an integral an equation of its own, t - ∫g = 0, keeps
every second derivative sparse. An entry of u under a Dirichlet condition is a dummy that stays
zero: the Function takes its value from the condition, and the nodal blocks survive for multigrid.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.spaces import array_of, owned, owned_size, sum_over_ranks
from pdeopt.backend.fenicsx.symbolic import require_multilinear
from pdeopt.core.errors import ProblemError
from pdeopt.fem import forms
from pdeopt.fem.assembly import Compiler, ScalarForm, VectorForm
from pdeopt.fem.changes import inputs_of, is_among
from pdeopt.fem.controls import Controls
from pdeopt.fem.functionals import Constraint, Integral, Pointwise
from pdeopt.fem.limits import VaryingLimits
from pdeopt.fem.not_finite import FiniteCheck
from pdeopt.fem.partials import Objective, Rows, Unknown, gather_into
from pdeopt.fem.roots import with_flat_roots
from pdeopt.fem.shape import Shape
from pdeopt.fem.states import State
from pdeopt.linalg.layout import Array, Layout, Stack


class FormSystem:
    """The objective, residual and constraints with their derivatives. Collective.

    Attributes:
        pdes: The states, each after those that its equation holds.
        states: The layout of u and R: each state, then each inner integral.
        outputs: The layout of c, with a part for each constraint.
        is_fixed: For each entry of u, whether it is a dummy.
        controlled: For each entry of u, the entry of x that sets its degree of freedom, or -1.
        last_finite: The last u without NaN that was loaded, which is where a solver gave up.
    """

    def __init__(
        self,
        pdes: Sequence[State],
        controls: Controls,
        *,
        objective: Integral,
        constraints: Sequence[Constraint],
        compiler: Compiler,
        shape: Shape | None,
    ) -> None:
        self.pdes, self.controls, self.shape = pdes, controls, shape
        self.objective_name = objective.name
        self.compiler, self._mesh = compiler, pdes[-1].function.function_space.mesh
        self._uniform = forms.uniform_space(self._mesh)
        self._dx = ufl.dx(self._mesh, degree=0)
        self._limits = VaryingLimits(constraints)
        quantities = [constraint.quantity for constraint in constraints]

        integrals = [objective, *(q for q in quantities if isinstance(q, Integral))]
        inner = {symbol: form for each in integrals for symbol, form in each.inner.items()}
        inner_values = {symbol: fem.Function(self._uniform) for symbol in inner}
        self._stand_ins = {**controls.stand_ins, **inner_values}
        self._inverse_volume = fem.Constant(self._mesh, 1.0)  # See `refresh`.
        needs_volume = any(not isinstance(each.rest, float) or each.rest for each in integrals)
        self._volume = ScalarForm(1 * self._dx, compiler) if needs_volume else None

        functions = [*(pde.function for pde in pdes), *inner_values.values()]
        self.states = self._stack([function.function_space for function in functions])
        self.last_finite = self.states.zeros()
        self.is_fixed = np.zeros(self.states.owned, dtype=bool)
        self.controlled = np.full(self.states.owned, -1)
        for pde, part in zip(pdes, self.states.slices, strict=False):
            self.is_fixed[part] = pde.dirichlet.is_fixed
            self.controlled[part] = pde.dirichlet.controlling_entries(controls)
        self.state_unknowns = list(map(self._state_unknown, functions, self.states.slices))
        self.unknowns = [*controls.unknowns, *self.state_unknowns]

        names = [f"the objective '{objective.name}'" if objective.name else "the objective"]
        names += map(_constraint_label, quantities, range(len(quantities)))
        owners = {
            symbol: name
            for each, name in zip([objective, *quantities], names, strict=True)
            for symbol in getattr(each, "inner", ())
        }
        equations = [
            f"the equation of {p.label}" if pdes[1:] else "the state equation" for p in pdes
        ]
        equations += [f"an Integral in {owners[symbol]}" for symbol in inner]
        check = self._finite_check().require_finite

        unmoved = shape.determined_by if shape else pdes
        residuals = [p.residual if p in unmoved else self._deformed(p.residual) for p in pdes]
        residuals = [self._prepared(residual, "The residual") for residual in residuals]
        definitions = [self._as_row(Integral(-form) + symbol) for symbol, form in inner.items()]
        self.equations = [
            Rows(form, state.sources["u"], self.unknowns, compiler, partial(check, name, state))
            for form, state, name in zip(
                residuals + definitions, self.state_unknowns, equations, strict=True
            )
        ]
        self.objective = Objective(
            self._as_form(objective), self.unknowns, compiler, partial(check, names[0], None)
        )

        spaces = [q.space if isinstance(q, Pointwise) else self._uniform for q in quantities]
        self.output_spaces, self.outputs = spaces, self._stack(spaces)
        self.is_scalar = [isinstance(quantity, Integral) for quantity in quantities]
        self._nodes = {
            n: _NodalValues(q, compiler, shape)
            for n, q in enumerate(quantities)
            if isinstance(q, Pointwise)
        }
        self.constraints = [
            Rows(
                self._prepared(self._nodes[n].values(), f"Constraint {n}")
                if isinstance(quantity, Pointwise)
                else self._as_row(quantity),
                gather_into(space, self.outputs, self.outputs.indices[self.outputs.slices[n]]),
                self.unknowns,
                compiler,
                partial(check, names[1 + n], None),
            )
            for n, (quantity, space) in enumerate(zip(quantities, spaces, strict=True))
        ]

    @property
    def forms(self) -> list[ufl.Form]:
        """The objective's form and those of all rows."""
        return [self.objective.form, *(rows.form for rows in self.equations + self.constraints)]

    def data(self) -> list[Array]:
        """Views of all that the user may change, besides the states and the controls."""
        functions = [unknown.function for unknown in self.unknowns]
        arrays = [array for form in self.forms for array in inputs_of(form, besides=functions)]
        controls = list(map(array_of, self.controls.given))
        values = [array for pde in self.pdes for array in pde.dirichlet.data()]
        return arrays + [a for a in values if not is_among(a, controls)]

    def varies(self, form: ufl.Form) -> bool:
        """Whether a form holds a control or a state."""
        return any(unknown.function in form.coefficients() for unknown in self.unknowns)

    def refresh(self) -> Array:
        """Measure the mesh as it is now. Returns the volume each entry of c stands for."""
        if self._volume is not None:
            self._inverse_volume.value = 1 / self.states.sum(self._volume())
        volumes = np.ones(self.outputs.owned)
        for number, nodes in self._nodes.items():
            volumes[self.outputs.slices[number]] = nodes.measure()
        return volumes

    def load(self, x: Array, u: Array) -> None:
        """Write a point into the Functions."""
        self.controls.write(x)
        if np.isfinite(u).all():
            self.last_finite = u
        for unknown in self.state_unknowns:
            unknown.function.x.array[:] = unknown.sources["u"](u)
        for pde in self.pdes:
            pde.dirichlet.impose()

    def constraint_values(self) -> Array:
        """Assemble c at the point that the Functions hold."""
        with self._limits.finite():
            return sum((rows.finite_values() for rows in self.constraints), self.outputs.zeros())

    def integral(self, form: ufl.Form) -> Callable[[], float]:
        """Compile one more 0-form, which is to hold on the same shape as the problem's own."""
        share = ScalarForm(forms.with_fixed_quadrature(self._deformed(form)), self.compiler)
        return lambda: self.states.sum(share())

    def nodal_values(self, pointwise: Pointwise) -> Callable[[], Array]:
        """The same for a Pointwise, of which the function gives this rank's entries."""
        nodes = _NodalValues(pointwise, self.compiler, self.shape)
        share, total = VectorForm(nodes.values(), self.compiler), fem.Function(pointwise.space)

        def values() -> Array:
            nodes.measure()
            total.x.array[:] = share()
            sum_over_ranks(total)
            return owned(total).copy()

        return values

    def _finite_check(self) -> FiniteCheck:
        labels = [self.controls.label(n) for n in range(len(self.controls.given))]
        labels = [label[0].lower() + label[1:] for label in labels] + [p.label for p in self.pdes]
        functions = (unknown.function for unknown in self.unknowns)
        named = dict(zip_longest(functions, labels, fillvalue="the value of an Integral"))
        return FiniteCheck(self.states, named, self._inverse_volume, self.compiler)

    def _stack(self, spaces: Sequence[fem.FunctionSpace]) -> Stack:
        comm = self._mesh.comm
        return Stack(comm, [Layout(comm, owned_size(space)) for space in spaces])

    def _state_unknown(self, function: fem.Function, part: slice) -> Unknown:
        space, controlled = function.function_space, self.controlled[part]
        free = np.where(self.is_fixed, -1, self.states.indices)[part]
        from_u = gather_into(space, self.states, free)
        if not self.states.any(controlled >= 0):
            return Unknown(function, {"u": from_u})
        from_x = gather_into(space, self.controls.layout, controlled)
        return Unknown(function, {"u": from_u, "x": from_x})

    def _deformed(self, form: ufl.Form) -> ufl.Form:
        return self.shape.form(form) if self.shape else form

    def _prepared(self, form: ufl.Form, what: str) -> ufl.Form:
        prepared = forms.substituted(forms.with_fixed_quadrature(form), self._stand_ins)
        if prepared.empty():
            raise ProblemError(f"{what} is identically zero.")
        fault = "is not linear in the test function: each term needs it once, as a factor"
        require_multilinear(prepared, ProblemError(f"{what} {fault}."))
        self._refuse_views(prepared, what)
        return prepared

    def _refuse_views(self, form: ufl.Form, what: str) -> None:
        """UFL takes `w.sub(0)` for data that has nothing to do with w, and its derivative for 0."""
        unknowns = [unknown.function for unknown in self.unknowns]
        if self.states.any(
            any(
                coefficient is not unknown
                and np.shares_memory(coefficient.x.array, unknown.x.array)
                for coefficient in form.coefficients()
                for unknown in unknowns
            )
        ):
            raise ProblemError(
                f"{what} holds a view of the state or a control, made by `.sub()` or `.split()`, "
                "through which UFL cannot differentiate. Use ufl.split(w) or w[i] instead."
            )

    def _as_form(self, integral: Integral) -> ufl.Form:
        """A 0-form of the same value: the part outside any integral is spread over the mesh."""
        form = self._deformed(integral.form) if integral.form else ufl.Form([])
        if not isinstance(integral.rest, float) or integral.rest:
            form += integral.rest * self._inverse_volume * self._dx
        return self._prepared(form, "The objective or an Integral")

    def _as_row(self, integral: Integral) -> ufl.Form:
        return forms.weighted(self._as_form(integral), ufl.TestFunction(self._uniform))


def _constraint_label(quantity: Integral | Pointwise, number: int) -> str:
    return f"the constraint '{quantity.name}'" if quantity.name else f"constraint {number}"


class _NodalValues:
    """Turns the values of an expression at a space's nodes into a 1-form."""

    def __init__(self, pointwise: Pointwise, compiler: Compiler, shape: Shape | None) -> None:
        expression, space = with_flat_roots(pointwise.expression), pointwise.space
        self._expression = shape.expression(expression) if shape else expression
        self._test, self._dx = ufl.TestFunction(space), forms.nodal_measure(space, pointwise.region)
        self._inverse_volumes = fem.Function(space)
        ones = ufl.as_tensor(np.ones(space.value_shape).tolist()) if space.value_shape else 1.0
        self._volumes = VectorForm(ufl.inner(ones, self._test) * self._dx, compiler)

    def values(self) -> ufl.Form:
        """At a node only its own test function is not zero, so each row is a mean at that node."""
        means = ufl.elem_mult(self._expression, self._inverse_volumes)
        return ufl.inner(means, self._test) * self._dx

    def measure(self) -> Array:
        """The volume around each owned node, which is zero outside the region."""
        function = self._inverse_volumes
        function.x.array[:] = self._volumes()
        sum_over_ranks(function)
        volumes = owned(function).copy()
        np.reciprocal(function.x.array, out=function.x.array, where=function.x.array != 0)
        return volumes
