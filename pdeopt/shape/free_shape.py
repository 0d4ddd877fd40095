"""`FreeShape`: a problem whose design is the boundary of its mesh."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

from dolfinx.mesh import Mesh

from pdeopt.composite.scenarios.scenarios import Scenarios
from pdeopt.core.errors import ProblemError
from pdeopt.core.statement import Restated, compiled, restatement
from pdeopt.fem.compiled import forms_within
from pdeopt.fem.part import Part
from pdeopt.fem.problem import Problem
from pdeopt.io.mesh.remeshing.mmg import program
from pdeopt.shape.body import Body
from pdeopt.shape.design import Keys, ShapeDesign
from pdeopt.topology.arguments import require_size


class FreeShape(Restated[ShapeDesign]):
    """Optimize the boundary of a part, with a new mesh whenever the old one is worn. Collective.

    All of the boundary moves, and so do the interfaces between groups of cells, unless they are
    `fixed` or `sliding`. See docs/free-shape.md.

    Args:
        statement: A function that states the problem on any part, as a Problem or Scenarios with
            `control=d` and `shape=d`, for a vector Function d of degree 1. Constants may be
            controls too. It is called again for each new mesh.
        start: The first part, of triangles or tetrahedra. Or a density problem with a `solid`:
            `minimize` then solves that first, and fits a part to it.
        fixed: The names or numbers of the groups that keep their place, such as loads.
        sliding: Those of flat groups that grow or shrink within their planes, such as a plane of
            symmetry.
        within: A design space that the part may not leave. By default it is the density's mesh if
            there is one.
        size: The length of the edges in new meshes. By default it is that of the first mesh nearby.
        check: Whether a run ends with a finer analysis. That is the problem's own `finer` if it
            has one, and otherwise the statement on cells of half the size.

    Raises:
        ProblemError: If the input cannot be right, or Mmg is missing.
    """

    def __init__(
        self,
        statement: Callable[[Part], Problem | Scenarios],
        start: Part | Problem | Scenarios,
        *,
        fixed: Iterable[str | int] = (),
        sliding: Iterable[str | int] = (),
        within: Part | Mesh | None = None,
        size: float | None = None,
        check: bool = True,
    ) -> None:
        if not callable(statement):
            raise ProblemError(
                "`statement` must be a function that states the problem on a part, not a "
                f"{type(statement).__name__}."
            )
        if not isinstance(start, Part | Problem | Scenarios):
            raise ProblemError(
                "`start` must be a part, as read_mesh and make_part give it, or a density problem, "
                f"not a {type(start).__name__}."
            )
        if not isinstance(start, Part) and forms_within(compiled(start)).solid is None:
            raise ProblemError("A problem in `start` needs a `solid`, to which the part is fitted.")
        if not isinstance(within, Part | Mesh | None):
            raise ProblemError(f"`within` must be a part or a mesh, not a {type(within).__name__}.")
        require_size(size)
        program(2)  # Now, and not after hours of work.
        super().__init__(
            ShapeDesign(
                statement,
                start,
                fixed=_keys(fixed, "fixed"),
                sliding=_keys(sliding, "sliding"),
                within=within,
                size=size,
                check=check,
            )
        )

    @property
    def problem(self) -> Problem | Scenarios:
        """What `statement` has given for the present mesh. It holds the design's state."""
        return self._body.problem

    @property
    def part(self) -> Part:
        """The mesh of that problem, with its groups. A run leaves its nodes at the design."""
        return self._body.part

    @property
    def _body(self) -> Body:
        if (body := restatement(self).body) is None:
            raise ProblemError("There is no part yet: `minimize` fits it to the density.")
        return body


def _keys(given: Any, argument: str) -> Keys:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    keys = list(given) if is_many else [given]
    if not all(isinstance(key, str | Integral) for key in keys):
        raise ProblemError(f"`{argument}` must list groups by name or number, not {given!r}.")
    return keys
