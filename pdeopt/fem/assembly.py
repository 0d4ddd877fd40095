"""Compiled forms, assembled over this rank's cells into its local degrees of freedom.

Assembly does not communicate. Gathers join the local results, and apply the boundary conditions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from pdeopt.backend.ffcx import compiled
from pdeopt.backend.petsc import calling_petsc
from pdeopt.core.errors import ProblemError
from pdeopt.fem.forms import compilable_pieces
from pdeopt.linalg.layout import Array, Indices
from pdeopt.linalg.stopwatch import timed


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom this rank owns. They come first in local arrays."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def owned(function: fem.Function) -> Array:
    """A view of the entries this rank owns."""
    return function.x.array[: owned_size(function.function_space)]


def array_of(variable: fem.Function | fem.Constant) -> Array:
    """A view of all the entries on this rank."""
    array: Array = variable.value if isinstance(variable, fem.Constant) else variable.x.array
    return array


def is_among(array: Array, arrays: Sequence[Array]) -> bool:
    """Whether an array is a view of the same numbers as one of some others."""
    return any(np.shares_memory(array, other) for other in arrays)


def field_numbers(space: fem.FunctionSpace) -> tuple[Indices, int]:
    """For each owned degree of freedom its part of a mixed space, and the number of parts."""
    numbers = np.zeros(_local_nodes(space.dofmap) * space.dofmap.index_map_bs, dtype=int)
    parts = leaves(space)
    for number, leaf in enumerate(parts[1:], start=1):
        numbers[leaf.dofmap.list] = number
    return numbers[: owned_size(space)], len(parts)


def leaves(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a mixed space that are not mixed themselves."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [leaf for i in range(space.num_sub_spaces) for leaf in leaves(space.sub(i))]


def with_ghosts(space: fem.FunctionSpace, values: Array | Indices) -> Array:
    """Extend values at the owned degrees of freedom to all local ones. Collective."""
    function = fem.Function(space)
    owned(function)[:] = values
    function.x.scatter_forward()
    return function.x.array.copy()


class Watch:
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
        *(domain.ufl_cargo().geometry.x for domain in form.ufl_domains()),
    ]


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
            return [compiled(piece, self.entity_maps) for piece in compilable_pieces(form)]
        except RuntimeError as error:
            if "entity_maps" not in str(error):
                raise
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
        dofmap = form.arguments()[0].ufl_function_space().dofmap
        self._size = _local_nodes(dofmap) * dofmap.index_map_bs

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
    """

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self.form = form
        self._pieces = compiler(form)
        self._inputs = Watch(inputs_of(form))
        self._matrix: PETSc.Mat | None = None
        self._block: scipy.sparse.csr_array | None = None

    @timed("assembly")
    def __call__(self) -> scipy.sparse.csr_array:
        """Assemble, unless nothing has changed."""
        block, self._block = self._block, None  # An interrupt must not leave a stale one.
        if self._inputs.changed() or block is None:
            matrix, self._matrix = self._matrix, None
            with calling_petsc():
                self._matrix = self._first() if matrix is None else _filled(matrix, self._pieces)
            pointers, columns, entries = self._matrix.getValuesCSR()
            block = scipy.sparse.csr_array((entries, columns, pointers), self._matrix.size)
        self._block = block
        return block

    def _first(self) -> PETSc.Mat:
        """DOLFINx closes a matrix's pattern after one form, so the pieces start out apart."""
        dofmaps = [argument.ufl_function_space().dofmap for argument in self.form.arguments()]
        total = _filled(_local_matrix(dofmaps), self._pieces[:1])
        for piece in self._pieces[1:]:
            part = _filled(_local_matrix(dofmaps), [piece])
            total.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # The same order of sums as in later calls, so that equal inputs give equal entries.
        return _filled(total, self._pieces) if len(self._pieces) > 1 else total

    def zero(self) -> scipy.sparse.csr_array:
        """A block of zeros in the form's pattern."""
        return 0.0 * (self() if self._block is None else self._block)


def _filled(matrix: PETSc.Mat, pieces: Sequence[fem.Form]) -> PETSc.Mat:
    if matrix.isAssembled():
        matrix.zeroEntries()
    for piece in pieces:
        assemble_matrix(matrix, piece)
    matrix.assemble()
    return matrix


def _local_nodes(dofmap: fem.DofMap) -> int:
    return int(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)


def _local_matrix(dofmaps: Sequence[fem.DofMap]) -> PETSc.Mat:
    """A serial matrix that DOLFINx can assemble into by local numbers."""
    matrix = PETSc.Mat().create(PETSc.COMM_SELF)
    matrix.setSizes([_local_nodes(dofmap) * dofmap.index_map_bs for dofmap in dofmaps])
    matrix.setBlockSizes(*(dofmap.index_map_bs for dofmap in dofmaps))
    matrix.setType("seqaij")
    matrix.setLGMap(
        *(
            PETSc.LGMap().create(
                np.arange(_local_nodes(dofmap), dtype=PETSc.IntType),
                bsize=dofmap.index_map_bs,
                comm=PETSc.COMM_SELF,
            )
            for dofmap in dofmaps
        )
    )
    matrix.setUp()
    return matrix
