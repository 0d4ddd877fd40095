"""Named groups for a mesh that comes from no file."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, locate_entities
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.meshes import boundary_facets, with_ghosts
from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.part import Entities, Group, Part

type Marker = Callable[[NDArray[np.float64]], Any]


def make_part(
    mesh: Mesh,
    *,
    facets: Mapping[str, Marker] | None = None,
    cells: Mapping[str, Marker] | None = None,
) -> Part:
    """Give names to regions of a DOLFINx mesh, as a mesh file would. Collective.

    A marker is a function of the coordinates `x`, of shape (3, n), that says which of the n points
    it takes, as for `dolfinx.mesh.locate_entities`. A facet or a cell is in a group if all its
    vertices are taken. Groups may overlap, and those of each kind are numbered from 1.

    Args:
        mesh: The mesh, which is not copied.
        facets: The marker of each group of boundary facets, by its name.
        cells: The marker of each group of cells, by its name.

    Raises:
        ProblemError: A marker takes nothing, or does not give a truth value for each point.
    """
    if not isinstance(mesh, Mesh):
        raise ProblemError(f"`mesh` must be a DOLFINx mesh, not a {type(mesh).__name__}.")
    dim = mesh.topology.dim
    boundary = with_ghosts(mesh, dim - 1, boundary_facets(mesh))
    members, names = {}, {}
    for noun, markers, group_dim in (("facets", facets, dim - 1), ("cells", cells, dim)):
        for tag, (name, marker) in enumerate(_checked(noun, markers).items(), 1):
            found = _marked(mesh, group_dim, name, marker)
            found = found if group_dim == dim else np.intersect1d(found, boundary).astype(np.int32)
            if not mesh.comm.allreduce(len(found)):
                raise ProblemError(
                    f"The marker of {name!r} takes no {'boundary ' * (group_dim < dim)}{noun}. It "
                    "must hold at all the vertices of one; allow for rounding, as np.isclose does."
                )
            members[Group(group_dim, tag)], names[Group(group_dim, tag)] = found, name
    return Part(mesh, members, names)


def _checked(noun: str, markers: Mapping[str, Marker] | None) -> Mapping[str, Marker]:
    if markers is None or (
        isinstance(markers, Mapping)
        and all(isinstance(n, str) and n.strip() and callable(m) for n, m in markers.items())
    ):
        return markers or {}
    raise ProblemError(
        f"`{noun}` must map names to functions of x, as {{'left': lambda x: x[0] < 0.1}} does."
    )


def _marked(mesh: Mesh, dim: int, name: str, marker: Marker) -> Entities:
    def takes(x: NDArray[np.float64]) -> NDArray[np.bool_]:
        taken = np.asarray(marker(x))
        if taken.dtype != bool or taken.shape not in ((), x.shape[1:]):
            raise ProblemError(
                f"The marker of {name!r} must give True or False for each column of x, but gives "
                f"{taken.dtype} of shape {taken.shape} for {x.shape[1]} columns."
            )
        return np.broadcast_to(taken, x.shape[1:]).copy()

    return together(mesh.comm, lambda: locate_entities(mesh, dim, takes))
