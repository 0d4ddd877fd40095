"""The steps of a fit, and what it tells the user."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.functionals import Expression
from pdeopt.fem.part import Group, Part
from pdeopt.io.mesh.remeshing import remeshed
from pdeopt.io.mesh.remeshing.remesh import UnitBox, require_sizes
from pdeopt.io.mesh.remeshing.simplices import found
from pdeopt.io.mesh.remeshing.skeleton import Skeleton
from pdeopt.io.mesh.whole import WholeMesh, distributed, whole
from pdeopt.topology.arguments import require_size
from pdeopt.topology.fitting.body import Body, body_in
from pdeopt.topology.fitting.fairing import confined, faired
from pdeopt.topology.fitting.samples import Samples, sampled
from pdeopt.topology.fitting.space import DesignSpace


def fit(solid: Expression, part: Part | Mesh, *, size: float | None = None) -> Part:
    """The region where `solid` exceeds one half, meshed with triangles or tetrahedra. Collective.

    The result has the groups of `part`, and its new surface is in none. Passive regions keep their
    outline. A group on the boundary is trimmed to what the solid covers, unless that is nearly all
    of it. Islands are dropped. See docs/fitting.md.

    Args:
        solid: A scalar Function or UFL expression, such as `heaviside(filtered)`.
        part: The design space, or just its mesh.
        size: The length of the new edges. By default it follows the cells of `part`. Edges are
            shorter where the boundary is curved.

    Raises:
        ProblemError: The solid is empty or does not reach a group, or Mmg is missing or fails.
    """
    if not isinstance(part, Part | Mesh):
        raise ProblemError(f"`part` must be a Part or a DOLFINx mesh, not a {type(part).__name__}.")
    mesh = part.mesh if isinstance(part, Part) else part
    comm = mesh.comm
    if not 2 <= mesh.topology.dim == mesh.geometry.dim:
        raise ProblemError(
            "`fit` needs a plane mesh with two coordinates or a solid one, not "
            f"{mesh.topology.dim}D cells with {mesh.geometry.dim} coordinates."
        )
    require_size(size)

    samples = sampled(solid, mesh, whole(part))
    fitted, notes = together(comm, lambda: _fitted(samples, size) if samples else (None, []))
    for note in comm.bcast(notes):
        warnings.warn(note, stacklevel=2)
    return distributed(fitted, comm)


def _fitted(samples: Samples, size: float | None) -> tuple[WholeMesh, list[str]]:
    """Cut out the body, mesh it well at the density's resolution, fair it, and mesh it anew."""
    first = samples.mesh
    box, dim = UnitBox(first.x), first.kind.dim
    space = DesignSpace(samples._replace(mesh=replace(first, x=box.x)))
    body = body_in(space)
    notes = _reviewed(space, body)

    spare = max((group.tag for group in first.members), default=0) + 1
    surface, walls = Group(dim - 1, spare), Group(dim - 1, spare + 1)
    old = Skeleton(body.mesh).facets
    mesh = body.alone({surface: body.surface[found(body.surface, old) < 0], walls: old})
    if size is not None:
        require_sizes(replace(mesh, x=box.restored(mesh.x)), size)
    # Of a curved mesh only the vertices are left, and the smooth surface through them is nearer.
    is_straight = first.degree == 1
    kept = [group for group, has in body.covered.items() if has.all() and is_straight]
    anew = partial(remeshed, kept=kept, faceted=[walls] * is_straight, smooth=[surface])

    with box.in_messages():
        mesh = anew(mesh, space.sizes_at(mesh.x), floor=1)
        mesh = faired(mesh, surface, kept, space)
        sizes = space.sizes_at(mesh.x) if size is None else box.lengths(np.array(size, float))
        mesh = anew(mesh, sizes)
    if is_straight:
        mesh = confined(mesh, surface, space)
    members = {group: mesh.members[group] for group in first.members}
    return replace(mesh, x=box.restored(mesh.x), members=members), notes


def _reviewed(space: DesignSpace, body: Body) -> list[str]:
    """Refuse a body that has lost a group, and say what else may surprise."""

    def named(groups: Iterable[Group]) -> str:
        return " and ".join(repr(body.mesh.names.get(g, g.tag)) for g in sorted(groups))

    lost = [group for group, has in body.covered.items() if not has.any()]
    lost += [
        group
        for group in space.passive
        if space.centres[space.mesh.members[group][0]] > 0
        and not body.is_inside[body.mesh.members[group]].all()
    ]
    if lost:
        raise ProblemError(
            f"The solid does not reach {named(lost)}: the density is below one half there, or only "
            "an island lies there. Let the optimization go on, or hold the place solid with "
            "`passive`. If it is no support or load, leave that group out of `part`."
        )
    notes = [
        f"The solid covers {share:.0%} of {named([group])}, which is trimmed to that. If it bears "
        "a load, divide the force by its new area, or hold it solid with `passive`."
        for group, has in body.covered.items()
        if not has.all() and (share := body.share(group)) > 0.5
    ]
    notes += [
        f"The solid falls into {len(pieces)} separate bodies, which reach "
        f"{'; '.join(map(named, pieces.values()))}. Each needs a support of its own."
        for pieces in body.reaches
        if len({frozenset(groups) for groups in pieces.values()}) > 1
    ]
    return notes
