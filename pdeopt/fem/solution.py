"""A solution as named Functions, ready to be written and drawn."""

from collections import ChainMap
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_coefficients

from pdeopt.backend.fenicsx.meshes import owned_cells
from pdeopt.backend.fenicsx.spaces import (
    cell_nodes,
    from_owned,
    given_name,
    reference_nodes,
    sum_over_ranks,
)
from pdeopt.core.errors import ProblemError
from pdeopt.fem.filters import FilterResidual
from pdeopt.fem.functionals import Constraint, Expression, Pointwise
from pdeopt.fem.shape import Shape
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.layout import Array


@dataclass(frozen=True)
class SolutionFields:
    """The fields of a solution. Values are NaN where a constraint does not apply.

    Attributes:
        controls: The control Functions by name.
        constraints: The name and the values of each pointwise constraint, by its number.
        everything: Those, the states, and the multipliers per unit volume, by name.
        solid: The density whose part above one half is the design, if the problem names one.
        shapes: The deformation of each mesh that has one.
        filtered: For each control that passes through a filter, the state that comes out.
        systems: The forms that the solution is of.
        limits: The constraint on each of those fields of values.
        multipliers: Those of each of them.
        starts: This rank's entries of each control, when its problem was made.
        scenarios: Their number, if the states are those of the first of several.
    """

    controls: dict[str, fem.Function]
    constraints: dict[int, tuple[str, fem.Function]]
    everything: dict[str, fem.Function]
    solid: fem.Function | None = None
    shapes: tuple[Shape, ...] = ()
    filtered: dict[fem.Function, fem.Function] = field(default_factory=dict)
    systems: tuple[FormSystem, ...] = ()
    limits: dict[fem.Function, Constraint] = field(default_factory=dict)
    multipliers: dict[fem.Function, fem.Function] = field(default_factory=dict)
    starts: dict[fem.Function, Array] = field(default_factory=dict)
    scenarios: int | None = None

    @property
    def names(self) -> dict[fem.Function, str]:
        """That of each Function."""
        return {function: name for name, function in self.everything.items()}

    @property
    def design(self) -> dict[str, fem.Function]:
        """The controls by name, with each that is filtered replaced by its filtered field."""
        shown = (self.filtered.get(control, control) for control in self.controls.values())
        return {self.names[function]: function for function in shown}

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return next(iter(self.everything.values())).function_space.mesh.comm

    @contextmanager
    def deformed(self) -> Iterator[None]:
        """Move the meshes for a while, for output."""
        with ExitStack() as stack:
            for shape in self.shapes:
                stack.enter_context(shape.applied())
            yield

    @classmethod
    def of(
        cls,
        system: FormSystem,
        constraints: Sequence[Constraint],
        constraint_values: Array,
        multipliers: Sequence[Array],
        solid: Expression | None,
        start: Array,
    ) -> Self:
        """Collect the fields at the point that the user's Functions hold. Collective."""
        everything: dict[str, fem.Function] = {}

        def named(name: str, function: fem.Function) -> tuple[str, fem.Function]:
            name = unused(name, everything)
            everything[name] = function
            return name, function

        def name_of(function: fem.Function, default: str) -> str:
            return default if given_name(function) is None else function.name

        functions = [c for c in system.controls.given if isinstance(c, fem.Function)]
        controls = dict(named(name_of(control, "control"), control) for control in functions)
        for pde in system.pdes:
            named(name_of(pde.function, "state"), pde.function)

        limits, prices = {}, {}
        values, volumes = {}, system.outputs.split(system.refresh())
        for number, constraint in enumerate(constraints):
            if isinstance(pointwise := constraint.quantity, Pointwise):
                name = pointwise.name or f"constraint {number}"
                inside = np.where(volumes[number] > 0, 1.0, np.nan)
                value = system.outputs.split(constraint_values)[number]
                limited = from_owned(pointwise.space, inside * value)
                values[number] = named(name, limited)
                limits[limited] = constraint
                density = multipliers[number] / (inside * volumes[number])
                prices[limited] = from_owned(pointwise.space, density)
                named(f"multiplier of {name}", prices[limited])
        if solid is not None and not isinstance(solid, fem.Function):
            _, solid = named("solid", _at_vertices(solid))
        filtered = {
            control: pde.function
            for pde in system.pdes
            for control in functions
            if isinstance(pde.residual, FilterResidual) and control in pde.residual.coefficients()
        }
        shapes = (system.shape,) if system.shape else ()
        pairs = zip(system.controls.given, system.controls.layout.split(start), strict=True)
        starts = {control: part for control, part in pairs if isinstance(control, fem.Function)}
        return cls(
            controls, values, everything, solid, shapes, filtered, (system,), limits, prices, starts
        )

    @classmethod
    def merged(cls, parts: Sequence[Self], besides: Sequence[object]) -> Self:
        """Those of several problems, with each Function once, and some not among the controls."""
        names: dict[fem.Function, str] = {}
        for name, function in (pair for part in parts for pair in part.everything.items()):
            names.setdefault(function, unused(name, names.values()))
        controls = [function for part in parts for function in part.controls.values()]
        limited = [function for part in parts for _, function in part.constraints.values()]
        return cls(
            {names[f]: f for f in controls if not any(f is other for other in besides)},
            {number: (names[function], function) for number, function in enumerate(limited)},
            {name: function for function, name in names.items()},
            next((part.solid for part in parts if part.solid is not None), None),
            tuple({shape.mesh: shape for part in parts for shape in part.shapes}.values()),
            dict(ChainMap(*(part.filtered for part in parts))),
            tuple(system for part in parts for system in part.systems),
            dict(ChainMap(*(part.limits for part in parts))),
            dict(ChainMap(*(part.multipliers for part in parts))),
            dict(ChainMap(*(part.starts for part in parts))),
        )


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with as many primes as set it apart."""
    return unused(name + "'", taken) if name in taken else name


def _at_vertices(expression: Expression) -> fem.Function:
    """The mean over each vertex's cells, since the density jumps at a passive region."""
    space = fem.functionspace(mesh := mesh_of(expression), ("Lagrange", 1))
    cells, total, count = owned_cells(mesh), fem.Function(space), fem.Function(space)
    values = fem.Expression(expression, reference_nodes(space)).eval(mesh, cells)
    for function, terms in ((total, values.ravel()), (count, 1.0)):
        np.add.at(function.x.array, cell_nodes(space)[cells].ravel(), terms)
        sum_over_ranks(function)
    total.x.array[:] /= count.x.array
    return total


def mesh_of(solid: Expression) -> Mesh:
    """The mesh of a density, which must be a scalar expression of Functions on one mesh."""
    is_scalar = isinstance(solid, ufl.core.expr.Expr) and not solid.ufl_shape
    functions = extract_coefficients(solid) if is_scalar else ()
    meshes = {function.function_space.mesh for function in functions}
    if len(meshes) != 1 or extract_arguments(solid):
        raise ProblemError("`solid` must be a scalar Function, or an expression of Functions.")
    return meshes.pop()
