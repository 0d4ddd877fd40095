"""The user's problem on one mesh, with all that ties its control to that mesh's nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt.backend.fenicsx.meshes import geometry_nodes, input_node_numbers
from pdeopt.backend.fenicsx.spaces import cell_nodes, owned_size
from pdeopt.composite.scenarios.scenarios import Scenarios
from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.core.model import Model
from pdeopt.core.statement import compiled
from pdeopt.fem.compiled import CompiledForms, forms_within
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Part
from pdeopt.fem.problem import Problem
from pdeopt.io.mesh.data import Indices
from pdeopt.io.mesh.whole import distributed
from pdeopt.linalg.layout import Array
from pdeopt.shape.boundary import Boundary, Roles
from pdeopt.shape.chart import Atlas
from pdeopt.shape.meshing import SizedMesh
from pdeopt.shape.sqp import ShapeSqp
from pdeopt.shape.walls import Walls

type Stating = Callable[[Part], Any]


@dataclass(frozen=True)
class Brief:
    """What holds on every mesh of a shape problem.

    Attributes:
        statement: The user's function.
        roles: Those of the groups.
        walls: Those of the design space, if there is one.
        comm: The ranks.
        file: The name of the first mesh's file, if it has one.
    """

    statement: Stating
    roles: Roles
    walls: Walls | None
    comm: MPI.Comm
    file: str | None

    def stated(self, part: Part) -> Problem | Scenarios:
        """The user's problem on a part, checked. Collective."""
        labels_of(part.mesh).file = self.file
        problem = together(self.comm, lambda: self.statement(part))
        if not isinstance(problem, Problem | Scenarios):
            raise ProblemError(
                f"`statement` must give a Problem or Scenarios, not a {type(problem).__name__}."
            )
        forms = forms_within(compiled(problem))
        if forms.states[-1].function_space.mesh is not part.mesh:
            raise ProblemError(
                "`statement` must state the problem on the part that it is given, as that changes "
                "with each remeshing."
            )
        if compiled(problem).comm.size != self.comm.size:
            raise ProblemError("The scenarios of a FreeShape cannot have a `comm` of their own.")
        _displacement(forms)
        return problem


class Body:
    """A mesh, and the problem that has been stated on it. Its methods are collective.

    Attributes:
        part: The mesh, shared out.
        problem: The user's.
        forms: The compiled forms within it.
        shape: Their change of variables.
        has_points: Whether it has limits at points, which no mesh can judge in a sharp notch.
    """

    def __init__(self, brief: Brief, sized: SizedMesh) -> None:
        self.brief, self.sized = brief, sized
        self.part = distributed(sized.mesh, brief.comm)
        self.problem = brief.stated(self.part)
        self.forms = forms = forms_within(compiled(self.problem))
        assert forms.system.shape is not None
        self.shape = forms.system.shape
        self.has_points = not all(forms.system.is_scalar)
        self.atlas = self._atlas()

    def method(self, model: Model) -> ShapeSqp:
        """That for a Model of the problem."""
        bounds = model.bounds
        if bounds.layout.any(bounds.is_limited & (self.atlas.places >= 0)):
            raise ProblemError(
                "The displacement of a FreeShape takes no bounds and no `region`, since each mesh "
                "has its own. Use `fixed`, `sliding` and `within`."
            )
        is_scalar = np.array(self.forms.system.is_scalar, dtype=bool)[model.limits.groups]
        return ShapeSqp(self.atlas, is_scalar)

    def is_worn(self, control: Array) -> bool:
        """Whether a control moves the nodes so far that the mesh no longer serves."""
        return self.sized.is_worn(self.atlas.boundary, self.atlas.nodes(control))

    def moved(self) -> SizedMesh:
        """The mesh with its nodes where the problem's control now puts them."""
        return self.sized.moved_to(self.atlas.nodes(self.forms.controls.read()))

    def settle(self) -> None:
        """Move the part's own nodes there, so that the user's own forms see the design."""
        self.sized, mesh = self.moved(), self.part.mesh
        mesh.geometry.x[:, : mesh.geometry.dim] = self.sized.mesh.x[input_node_numbers(mesh)]
        _displacement(self.forms).x.array[:] = 0.0
        self.atlas = self._atlas()

    @property
    def parameters(self) -> list[fem.Constant]:
        """The controls besides the displacement."""
        return [each for each in self.forms.controls.given if isinstance(each, fem.Constant)]

    def take_parameters(self, values: Sequence[ArrayLike]) -> None:
        """Those of the same problem on another mesh."""
        if [each.ufl_shape for each in self.parameters] != [np.shape(each) for each in values]:
            raise ProblemError(
                "`statement` must give the same Constants as controls on every mesh."
            )
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value

    def require_limits_of(self, other: "Body") -> None:
        """A limit that the user's function measures on its part would drift from mesh to mesh."""
        ours, theirs = ([(c.lower, c.upper) for c in b.forms.constraints] for b in (self, other))
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-6, atol=0.0):
            raise ProblemError(
                f"`statement` must give the same limits on every mesh, but (lower, upper) are "
                f"{ours} on a new one, and were {theirs}. Measure them once, outside it."
            )

    def _atlas(self) -> Atlas:
        brief, sized, layout = self.brief, self.sized, self.forms.controls.layout
        boundary = on_root(brief.comm, lambda: Boundary(sized.mesh, brief.roles))
        places = _places(self.forms)
        return Atlas(sized, boundary, brief.walls, layout, places, has_points=self.has_points)


def _displacement(forms: CompiledForms) -> fem.Function:
    shape, controls = forms.system.shape, forms.controls.given
    fields = [each for each in controls if isinstance(each, fem.Function)]
    d = shape.displacement if shape else None
    if (
        d is None
        or not any(d is each for each in fields)
        or d.ufl_element().embedded_superdegree != 1
    ):
        raise ProblemError(
            "`statement` must give a problem with control=d and shape=d, for the Function "
            'd = fem.Function(fem.functionspace(part.mesh, ("Lagrange", 1, (dimension,)))).'
        )
    if len(fields) > 1:
        raise ProblemError("Besides the displacement, a FreeShape's controls must be Constants.")
    return d


def _places(forms: CompiledForms) -> Indices:
    """For each of this rank's entries of the control, the coordinate that it displaces, or -1."""
    d, controls = _displacement(forms), forms.controls
    space, dim = d.function_space, len(d)
    nodes = np.empty(d.x.array.size // dim, np.int64)
    nodes[cell_nodes(space)] = input_node_numbers(space.mesh)[geometry_nodes(space.mesh)]
    places = np.full(controls.layout.owned, -1)
    part = controls.layout.slices[[each is d for each in controls.given].index(True)]
    places[part] = (dim * nodes[:, None] + np.arange(dim)).ravel()[: owned_size(space)]
    return places
