"""The directions of edges and faces, which DOLFINx takes from its numbering of the vertices.

They change with the partition, and with them the meaning of the degrees of freedom in H(div) and
H(curl) spaces.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.spaces import cell_dofs, leaves

_ROUNDING = 1e-14


def is_oriented(space: fem.FunctionSpace) -> bool:
    """Whether its degrees of freedom depend on those directions."""
    return any(leaf.element.needs_dof_transformations for leaf in leaves(space))


def orientations(mesh: Mesh) -> NDArray[np.uint32]:
    """Those of each cell, ghosts included. Collective."""
    mesh.topology.create_entity_permutations()
    return np.array(mesh.topology.get_cell_permutation_info())


def reorient(function: fem.Function, old: NDArray[np.uint32]) -> None:
    """Convert values that were meant for other orientations of the cells. Collective."""
    new = orientations(function.function_space.mesh)
    cells = np.flatnonzero(old != new).astype(np.int32)
    for leaf in filter(is_oriented, leaves(function.function_space) if len(cells) else ()):
        dofs, count = cell_dofs(leaf, cells).ravel(), leaf.ufl_element().block_size
        values, sizes = function.x.array[dofs], np.abs(function.x.array[dofs])
        leaf.element.Tt_apply(values, old[cells], count)
        leaf.element.Tt_inv_apply(values, new[cells], count)
        # Most values only change their sign, but Basix's matrices for that are rounded.
        is_kept = np.abs(np.abs(values) - sizes) <= _ROUNDING * sizes.max()
        function.x.array[dofs] = np.where(is_kept, np.copysign(sizes, values), values)
    function.x.scatter_forward()
