"""What a DirichletBC holds, which DOLFINx gives partly as Python objects and partly as C++ ones."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray


def is_condition_on(function: fem.Function, bc: fem.DirichletBC) -> bool:
    """Whether a condition is on a Function's space or on a part of it."""
    # The type of `bc.function_space` depends on DOLFINx's version. Another condition has the same.
    nowhere = fem.dirichletbc(function, np.zeros(0, dtype=np.int32))
    return bool(nowhere.function_space.contains(bc.function_space))


def fixed_dofs(bc: fem.DirichletBC) -> NDArray[np.int32]:
    """The owned degrees of freedom that a condition sets."""
    dofs, owned_count = bc.dof_indices()
    return dofs[:owned_count]


def boundary_data(bc: fem.DirichletBC) -> NDArray[np.floating[Any]]:
    """A view of the entries of the Function or the Constant whose values a condition copies."""
    return bc.g.x.array if hasattr(bc.g, "x") else bc.g.value  # `g` is the C++ object.
