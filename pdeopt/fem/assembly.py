"""Compiled forms, assembled over this rank's cells into its local degrees of freedom.

Assembly does not communicate. Gathers join the local results, and apply the boundary conditions.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from pdeopt.backend.fenicsx.assembly import LocalMatrix, UnrelatedMeshesError, compiled
from pdeopt.backend.fenicsx.spaces import local_size
from pdeopt.core.errors import ProblemError
from pdeopt.fem.cell_matrices import ScaledCells
from pdeopt.fem.changes import ChangeDetector, inputs_of
from pdeopt.linalg.layout import Array
from pdeopt.linalg.stopwatch import timed

_is_deferred = ContextVar("is_deferred", default=False)


@contextmanager
def matrices_on_demand() -> Iterator[None]:
    """Let the 2-forms that are made meanwhile be compiled at their first use.

    A problem that is only analysed uses few of them, and its second derivatives cost the most.
    """
    token = _is_deferred.set(True)
    try:
        yield
    finally:
        _is_deferred.reset(token)


@dataclass(frozen=True)
class Compiler:
    """Compiles forms that may span a mesh and its submeshes."""

    entity_maps: Sequence[EntityMap] = ()

    def __call__(self, form: ufl.Form) -> list[fem.Form]:
        """The compiled pieces, whose sum is the form. Collective."""
        for term in form.integrals():
            if term.subdomain_id() != "everywhere" and term.subdomain_data() is None:
                raise ProblemError(
                    f"A {term.integral_type()} measure has the tag {term.subdomain_id()} but no "
                    "MeshTags, so it is empty. Make it with ufl.Measure(..., subdomain_data=tags)."
                )
        try:
            return compiled(form, self.entity_maps)
        except UnrelatedMeshesError as error:
            raise ProblemError(
                "A form holds Functions on different meshes. Put them on one mesh, or give the "
                "`entity_maps` of a submesh."
            ) from error


class ScalarForm:
    """A 0-form. Calling it gives this rank's share."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self._pieces = compiler(form)

    @timed("assembly")
    def __call__(self) -> float:
        """Assemble."""
        return float(sum(fem.assemble_scalar(piece) for piece in self._pieces))


class VectorForm:
    """A 1-form. Calling it gives this rank's share, ghost entries included."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self._pieces = compiler(form)
        self._size = local_size(form.arguments()[0].ufl_function_space())

    @timed("assembly")
    def __call__(self) -> Array:
        """Assemble."""
        vector = np.zeros(self._size)
        for piece in self._pieces:
            fem.assemble_vector(vector, piece)
        return vector


class MatrixForm:
    """A 2-form. Calling it gives this rank's share, ghost rows and columns included.

    While its inputs stay the same it returns the very same block, which is how a constant
    Jacobian comes to be assembled and factored only once.

    Args:
        form: The 2-form.
        compiler: Compiles it.
        varying: The Functions that change often. If they only scale its cell matrices, those are
            stored.
    """

    def __init__(
        self, form: ufl.Form, compiler: Compiler, varying: Collection[fem.Function] = ()
    ) -> None:
        self.form, self._compiler = form, compiler
        self._matrix = None if _is_deferred.get() else self._compiled()
        self._scaled = ScaledCells.of(form, varying, compiler) if varying else None
        self._inputs = ChangeDetector(inputs_of(form))
        self._block: scipy.sparse.csr_array | None = None

    @timed("assembly")
    def __call__(self) -> scipy.sparse.csr_array:
        """Assemble, unless nothing has changed."""
        self._matrix = self._matrix or self._compiled()
        block, self._block = self._block, None  # An interrupt must not leave a stale one.
        if self._inputs.changed() or block is None:
            block = self._scaled.assemble() if self._scaled else None
        if block is None:
            self._scaled, block = None, self._matrix.assemble()
        self._block = block
        return block

    @property
    def is_known_symmetric(self) -> bool:
        """Whether the last block was made of symmetric cell matrices."""
        return self._scaled is not None and self._scaled.is_symmetric

    def zero(self) -> scipy.sparse.csr_array:
        """A block of zeros in the form's pattern."""
        block = self() if self._block is None else self._block
        return scipy.sparse.csr_array(
            (np.zeros(block.nnz), block.indices, block.indptr), block.shape
        )

    def _compiled(self) -> LocalMatrix:
        spaces = [argument.ufl_function_space() for argument in self.form.arguments()]
        return LocalMatrix(self._compiler(self.form), spaces)
