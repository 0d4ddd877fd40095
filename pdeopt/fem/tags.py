"""Tags for the degrees of freedom, which follow from where they lie."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.meshes import coordinate_element, geometry_nodes, owned_cells
from pdeopt.backend.fenicsx.spaces import cell_dofs, leaves, owned, reference_nodes, sum_over_ranks
from pdeopt.core.tags import scrambled
from pdeopt.linalg.layout import Array


def tags_of(spaces: Sequence[fem.FunctionSpace], seed: int) -> Array:
    """Those of the owned degrees of freedom of several spaces, end to end. Collective."""
    parts = [scrambled(_tags(space, seed), number) for number, space in enumerate(spaces)]
    return np.concatenate([np.zeros(0), *parts])


def _tags(space: fem.FunctionSpace, seed: int) -> Array:
    """Each cell adds a tag for itself and the place within it."""
    function, mesh = fem.Function(space), space.mesh
    if space.ufl_element().is_real:
        return scrambled(np.arange(len(owned(function))), seed)
    x, cells = mesh.geometry.x, owned_cells(mesh)
    reach = max(mesh.comm.allgather(np.abs(x).max(initial=0.0)))
    nodes = scrambled(seed, *np.round(x.T / reach * 2.0**36))[geometry_nodes(mesh)[cells]]
    geometry = coordinate_element(mesh)

    for number, leaf in enumerate(leaves(space)):
        dofs = cell_dofs(leaf, cells)
        places = np.arange(dofs.shape[1])
        if _has_identity_map(leaf) and len(points := reference_nodes(leaf)) == len(places):
            shares = np.round(997 * geometry.tabulate(0, points)[0, :, :, 0])  # Never near a half.
            places = nodes @ shares.T
        tags = scrambled(nodes.sum(axis=1)[:, None], places, number)
        for component in range(dofs.shape[2]):
            np.add.at(function.x.array, dofs[..., component], scrambled(tags, component))
    sum_over_ranks(function)
    return owned(function).copy()


def _has_identity_map(space: fem.FunctionSpace) -> bool:
    return space.ufl_element().map_type == basix.MapType.identity
