"""The arrays that a form reads, and whether they have changed since it was last assembled."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.meshes import mesh_of_domain
from pdeopt.linalg.layout import Array


def is_among(array: Array, arrays: Sequence[Array]) -> bool:
    """Whether an array is a view of the same numbers as one of some others."""
    return any(np.shares_memory(array, other) for other in arrays)


class ChangeDetector:
    """Notices when any of some arrays has changed on this rank."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays = arrays
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        """Whether the values differ from those at the last call."""
        if self._seen is not None and all(map(np.array_equal, self._arrays, self._seen)):
            return False
        self._seen = [array.copy() for array in self._arrays]
        return True


def inputs_of(form: ufl.Form, besides: Sequence[fem.Function] = ()) -> list[Array]:
    """Views of every array that the form's value depends on."""
    return [
        *(f.x.array for f in form.coefficients() if not any(f is other for other in besides)),
        *(constant.value for constant in form.constants()),
        *(mesh_of_domain(domain).geometry.x for domain in form.ufl_domains()),
    ]
