"""Dirichlet conditions, among them those whose value is a control."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.conditions import boundary_data, fixed_dofs, is_condition_on
from pdeopt.backend.fenicsx.spaces import owned, owned_size
from pdeopt.core.errors import ProblemError
from pdeopt.fem.controls import Controls
from pdeopt.linalg.layout import Array, Indices


class Dirichlet:
    """The conditions on one state. Where they overlap the last one wins, as in DOLFINx.

    Attributes:
        bcs: The conditions.
        is_fixed: For each owned degree of freedom, whether a condition sets it.
    """

    def __init__(
        self, state: fem.Function, bcs: Sequence[fem.DirichletBC], states: Sequence[fem.Function]
    ) -> None:
        self._state, self.bcs = state, tuple(bcs)
        space = state.function_space
        self.is_fixed = np.zeros(owned_size(space), dtype=bool)
        for number, bc in enumerate(self.bcs):
            if not isinstance(bc, fem.DirichletBC):
                raise ProblemError(f"`bcs` must hold results of fem.dirichletbc, not {bc!r}.")
            if not is_condition_on(state, bc):
                raise ProblemError(
                    f"Boundary condition {number} is not on the state's space or a part of it. "
                    "Pass that space to fem.dirichletbc."
                )
            self.is_fixed[fixed_dofs(bc)] = True
        arrays = [each.x.array for each in states]
        if space.mesh.comm.allreduce(
            any(np.shares_memory(g, a) for g in self.data() for a in arrays)
        ):
            raise ProblemError("A boundary condition has the state as its value. Give it a copy.")

    def impose(self) -> None:
        """Write the boundary values into the state's Function. Collective."""
        for bc in self.bcs:
            bc.set(self._state.x.array)
        self._state.x.scatter_forward()

    def controlling_entries(self, controls: Controls) -> Indices:
        """For each owned degree of freedom, the entry of x that sets it, or -1. Collective.

        Conditions only copy values, so numbering the control shows where each one goes.
        """
        saved = controls.read()
        controls.write(controls.layout.indices + 1.0)
        numbered = self.values()
        controls.write(controls.layout.zeros())
        unnumbered = self.values()
        controls.write(saved)
        return np.rint(np.nan_to_num(numbered - unnumbered)).astype(np.int64) - 1

    def data(self) -> list[Array]:
        """Views of the conditions' values."""
        return list(map(boundary_data, self.bcs))

    def values(self) -> Array:
        """Those of the owned degrees of freedom, with zeros where no condition holds."""
        values = fem.Function(self._state.function_space)
        for bc in self.bcs:
            bc.set(values.x.array)
        return owned(values).copy()
