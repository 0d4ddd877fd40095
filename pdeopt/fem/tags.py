"""Tags for the degrees of freedom, which follow from where they lie."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem, la

from pdeopt.core.tags import scrambled
from pdeopt.fem.assembly import leaves, owned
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
    x, count = mesh.geometry.x, mesh.topology.index_map(mesh.topology.dim).size_local
    reach = max(mesh.comm.allgather(np.abs(x).max(initial=0.0)))
    nodes = scrambled(seed, *np.round(x.T / reach * 2.0**36))[mesh.geometry.dofmaps[0][:count]]
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element

    for number, leaf in enumerate(leaves(space)):
        dofs, size = leaf.dofmap.list[:count], leaf.dofmap.bs
        places = np.arange(dofs.shape[1])
        if _is_nodal(leaf) and len(points := leaf.element.interpolation_points) == len(places):
            shares = np.round(997 * geometry.tabulate(0, points)[0, :, :, 0])  # Never near a half.
            places = nodes @ shares.T
        tags = scrambled(nodes.sum(axis=1)[:, None], places, number)
        for component in range(size):
            np.add.at(function.x.array, size * dofs + component, scrambled(tags, component))
    function.x.scatter_reverse(la.InsertMode.add)
    return owned(function).copy()


def _is_nodal(space: fem.FunctionSpace) -> bool:
    return space.ufl_element().map_type == basix.MapType.identity
