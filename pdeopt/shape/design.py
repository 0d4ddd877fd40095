"""What stands behind a `FreeShape`: its first part or its layout, and then its present Body."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.core.statement import Restatement, Statement, compiled
from pdeopt.fem.compiled import forms_within
from pdeopt.fem.labels import labels_of
from pdeopt.fem.part import Group, Part
from pdeopt.fem.solution import mesh_of
from pdeopt.io.folder.designs import within as entries_within
from pdeopt.io.mesh.geometry import near
from pdeopt.io.mesh.whole import WholeMesh, whole
from pdeopt.shape.body import Body, Brief, Stating
from pdeopt.shape.boundary import Roles
from pdeopt.shape.meshing import SizedMesh
from pdeopt.shape.walls import Walls
from pdeopt.topology import fit

MESH = "mesh."  # In design.npz and in a checkpoint, the names of the mesh's entries begin so.
TASK = "task"
_PROBES = 200  # The cells that are tested for lying within the design space.

type Keys = Sequence[str | int]


class ShapeDesign(Restatement):
    """It takes the arguments of `FreeShape`, once their types have been checked. Collective.

    Attributes:
        layout: The density problem whose solid is to be the first part, if there is one.
        body: The present mesh with its problem. None until a layout has been fitted.
        task: What a checkpoint must share with it, besides the problem on the checkpoint's mesh.
        checks: Whether a run is to end with a check.
    """

    def __init__(
        self,
        statement: Stating,
        start: Part | Statement[Any],
        *,
        fixed: Keys,
        sliding: Keys,
        within: Part | Mesh | None,
        size: float | None,
        check: bool,
    ) -> None:
        self.layout = None if isinstance(start, Part) else start
        self._size, self.checks = size, check
        first = start if isinstance(start, Part) else mesh_of(forms_within(compiled(start)).solid)
        mesh = first.mesh if isinstance(first, Part) else first
        self._first, comm = _everywhere(first), mesh.comm
        space = _everywhere(within) if within else self._first if self.layout else None
        roles = Roles(
            _groups(self._first, fixed, "fixed"), _groups(self._first, sliding, "sliding")
        )
        _check(self._first, space, roles, is_fitted=self.layout is not None)
        if size and size > (extent := np.ptp(self._first.x, axis=0).max()):
            raise ProblemError(
                f"`size` is {size:g}, and the part {extent:g} long. Is the unit right?"
            )
        walls = on_root(comm, lambda: Walls.of(space) if space else None)
        if walls and not self.layout:
            on_root(comm, lambda: _require_within(self._first, walls))
        self.task = {
            "the first mesh": _outline(self._first),
            "`within`": space and _outline(space),
            "`fixed`": [list(group) for group in roles.fixed],
            "`sliding`": [list(group) for group in roles.sliding],
            "`size`": size and float(size),
        }
        self.brief = Brief(statement, roles, walls, comm, labels_of(mesh).file)
        self.body = None if self.layout else Body(self.brief, SizedMesh.of(self._first, size))

    def present(self) -> Statement[Any]:
        """Until its layout has been fitted, it is that."""
        if self.body is None:
            assert self.layout is not None
            return self.layout
        return self.body.problem

    def fit(self) -> None:
        """Take the solid that the layout holds now as the part."""
        assert self.layout is not None
        solid = forms_within(compiled(self.layout)).solid
        fitted = _everywhere(fit(solid, mesh_of(solid), size=self._size))
        self.body = Body(self.brief, SizedMesh.of(fitted, self._size, like=self._first))

    def stored_mesh(self, stored: Mapping[str, Any], source: str) -> SizedMesh:
        """That among some stored entries, if it has this problem's groups."""
        if not (own := entries_within(stored, MESH)):
            raise ProblemError(f"{source} is not that of a FreeShape, and holds no mesh.")
        sized = SizedMesh.from_stored(own)
        theirs, ours = (
            (each.kind.dim, {group: each.names.get(group, group.tag) for group in each.members})
            for each in (sized.mesh, self._first)
        )
        if theirs[0] != ours[0] or not theirs[1].items() <= ours[1].items():
            raise ProblemError(
                f"{source} is of another part: a {theirs[0]}D one with the groups "
                f"{[*theirs[1].values()]}, where this is {ours[0]}D with {[*ours[1].values()]}."
            )
        return sized

    def described(self) -> dict[str, Any]:
        """What design.npz is to hold of it, besides the control."""
        assert self.body is not None
        stored = self.body.sized.described() | {"moved": self.body.moved().mesh.x}
        stored["parameters"] = [each.value.tolist() for each in self.body.parameters]
        return {MESH + name: value for name, value in stored.items()}

    def start_from(self, stored: Mapping[str, Any], source: str) -> None:
        """Take the design in such a file as the part. Its next mesh has this problem's sizes."""
        moved = self.stored_mesh(stored, source).moved_to(stored[MESH + "moved"]).mesh
        body = Body(self.brief, SizedMesh.of(moved, self._size, like=self._first))
        body.take_parameters(stored[MESH + "parameters"])
        self.body = body

    @contextmanager
    def on_stored_mesh(self, stored: Mapping[str, Any], source: str) -> Iterator[None]:
        """The block is to put the design into the problem. A refusal leaves it as it was."""
        body = Body(self.brief, self.stored_mesh(stored, source))
        before, self.body = self.body, body
        try:
            yield
        except ProblemError:
            self.body = before if self.body is body else self.body
            raise
        self.body.settle()


def _everywhere(part: Part | Mesh) -> WholeMesh:
    comm = (part.mesh if isinstance(part, Part) else part).comm
    return comm.bcast(whole(part))


def _outline(mesh: WholeMesh) -> str:
    """Few figures that tell one mesh from another, however its nodes are numbered."""
    return f"{len(mesh.cells)} cells, {np.linalg.norm(mesh.x, axis=1).mean():.8g}"


def _require_within(mesh: WholeMesh, walls: Walls) -> None:
    cells = mesh.cells[:: 1 + len(mesh.cells) // _PROBES]
    centres = mesh.x[cells].mean(axis=1)
    if len(outside := centres[~walls.enclose(centres)]):
        raise ProblemError(f"The part must start `within`, but lies outside {near(outside[:1])}.")


def _groups(mesh: WholeMesh, keys: Keys, argument: str) -> list[Group]:
    """A name or a number stands for every group that has it."""
    known = {group: (mesh.names.get(group), group.tag) for group in mesh.members}
    for key in keys:
        if not any(key in each for each in known.values()):
            names = ", ".join(repr(name or tag) for name, tag in known.values()) or "none"
            raise ProblemError(f"`{argument}` names {key!r}, but the part's groups are: {names}.")
    return [group for group, each in known.items() if any(key in each for key in keys)]


def _check(mesh: WholeMesh, space: WholeMesh | None, roles: Roles, *, is_fitted: bool) -> None:
    dim = mesh.x.shape[1]
    is_simplex = (mesh.shape, mesh.degree) in (("triangle", 1), ("tetrahedron", 1))
    if not (2 <= dim == mesh.kind.dim and (is_simplex or is_fitted)):
        raise ProblemError(
            "A FreeShape needs straight triangles in the plane or straight tetrahedra, not cells "
            f"of the type {mesh.shape} and degree {mesh.degree} with {dim} coordinates."
        )
    if space and not space.kind.dim == space.x.shape[1] == dim:
        raise ProblemError(f"`within` must be a body in {dim} dimensions, as the part is.")
    for group in roles.sliding:
        name = mesh.names.get(group, group.tag)
        if group in roles.fixed:
            raise ProblemError(f"The group {name!r} is both `fixed` and `sliding`.")
        if group.dim < dim - 1:
            raise ProblemError(f"Only facets can slide, and the group {name!r} has none.")
