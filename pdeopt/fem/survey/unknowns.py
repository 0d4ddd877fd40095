"""The physical fields among a problem's states, and which of them are displacements."""

import re
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from pdeopt.backend.fenicsx.spaces import given_name, leaves
from pdeopt.backend.fenicsx.symbolic import Rewriter, domains, terminals
from pdeopt.fem.filters import FilterResidual
from pdeopt.fem.functionals import Expression
from pdeopt.fem.states import State
from pdeopt.fem.system import FormSystem

_DISPLACEMENT = re.compile(r"displac|deflect|deform|\bdisp\b", re.IGNORECASE)
_NO_DISPLACEMENT = re.compile(
    r"veloc|\bvel\b|speed|flow|wind|flux|current|electr|magn|press", re.IGNORECASE
)


@dataclass(frozen=True)
class Field:
    """A state, or one part of a state in a mixed space.

    Attributes:
        name: That of the state, followed by the part's number as in "flow[0]".
        space: A view of the state's space.
        components: Its place among the state's values, laid end to end.
    """

    name: str
    space: fem.FunctionSpace
    components: slice

    @property
    def is_vector(self) -> bool:
        """Whether it has a component along each axis."""
        return tuple(self.space.value_shape) == (self.space.mesh.geometry.dim,)


def physical_states(system: FormSystem) -> list[State]:
    """All but those that filter a control or move the mesh."""
    moving = system.shape.determined_by if system.shape else []
    return [
        pde
        for pde in system.pdes
        if not (pde in moving or isinstance(pde.residual, FilterResidual))
    ]


def fields_of(name: str, function: fem.Function) -> list[Field]:
    """The parts of a Function that are not mixed."""
    spaces = leaves(function.function_space)
    ends = np.cumsum([0, *(int(np.prod(space.value_shape)) for space in spaces)]).tolist()
    return [
        Field(f"{name}[{n}]" if spaces[1:] else name, space, slice(ends[n], ends[n + 1]))
        for n, space in enumerate(spaces)
    ]


def displacement_in(pde: State) -> int | None:
    """The number of the state's field that is a displacement, if one is.

    The state's name decides if it can. Else it is a continuous vector that stands alone, unlike a
    velocity with its pressure, and that no cell resists unless it is strained. A flow is carried
    along by its velocity or slowed by a drag, and so holds it undifferentiated.
    """
    name, fields = given_name(pde.function) or "", fields_of("", pde.function)
    vectors = [
        number
        for number, field in enumerate(fields)
        if field.is_vector and field.space.mesh.geometry.dim > 1
    ]
    if not vectors or _DISPLACEMENT.search(name):
        return next(iter(vectors), None)
    if fields[1:] or _NO_DISPLACEMENT.search(name) or fields[0].space.ufl_element() not in ufl.H1:
        return None
    hide = _HiddenGradients()
    for term in expand_derivatives(pde.residual).integrals_by_type("cell"):
        if any(each is pde.function for each in terminals(hide.rewritten(term.integrand()))):
            return None
    return 0


class _HiddenGradients(Rewriter):
    """Puts a symbol in the place of each gradient."""

    def grad(self, gradient: Expression) -> Expression:
        return ufl.Constant(domains(gradient)[0], gradient.ufl_shape)
