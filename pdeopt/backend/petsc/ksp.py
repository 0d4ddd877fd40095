"""PETSc's linear solver, for a matrix in coordinate form and vectors that are NumPy arrays."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from pdeopt.backend.communicators import shared
from pdeopt.backend.petsc.errors import calling_petsc, reason_name
from pdeopt.backend.petsc.multigrid import Hierarchy, Prolongations
from pdeopt.backend.petsc.mumps import Factors
from pdeopt.backend.petsc.options import (
    Options,
    assumes_definite,
    is_direct,
    is_multigrid,
    options_for,
    reads_upper_triangle,
    renewal_price,
    smooths_by_diagonal,
)
from pdeopt.backend.petsc.symmetric import UpperBlocks

type NullSpace = PETSc.NullSpace
type _Array = NDArray[np.floating[Any]]
type _Indices = NDArray[np.integer[Any]]

_HISTORY = 10_000  # The residual norms that are recorded in one solve.


class Ksp:
    """A square block matrix of a fixed pattern, and its solver. Its methods are collective.

    PETSc remembers a failure, and an error or an interrupt leaves its objects half done. So after
    an exception or a failed `set_up`, drop this one and make another.

    Args:
        comm: The ranks, as `communicators.shared` gives them.
        rows: The global numbers of this rank's rows.
        size: The number of rows on all ranks.
        patterns: For each block its place i, j and the global rows and columns of this rank's
            entries. Those in one place are added, and those with a negative number are dropped.
        options: PETSc's options, as `with_defaults` has completed them.
        symmetric: Whether the matrix is symmetric.
        block_size: The number of unknowns at each node.
        near_null_space: Vectors of low energy, for multigrid.
        prolongations: Those of geometric multigrid, if it is to have levels.
        positions: Where each entry of a vector goes among this rank's rows.

    Attributes:
        iterations: Those of the last iterative solve.
        digits: The powers of ten by which it has reduced the residual.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: _Indices,
        size: int,
        patterns: Iterable[tuple[int, int, _Indices, _Indices]],
        options: Options,
        *,
        symmetric: bool,
        block_size: int,
        near_null_space: NullSpace | None,
        prolongations: Prolongations = (),
        positions: _Indices | slice,
    ) -> None:
        self._options, self._positions = options, positions
        self._symmetric, self._is_direct = symmetric, is_direct(options)
        self._diagonal = np.zeros(len(rows))  # Factorizations want every diagonal entry stored.
        places = [(rows, rows)] + [
            _in_upper_triangle(r, c, i == j) if reads_upper_triangle(options) else (r, c)
            for i, j, r, c in patterns
        ]
        i, j = (np.concatenate(each, dtype=PETSc.IntType) for each in zip(*places, strict=True))
        del places
        self._upper: UpperBlocks | None = None
        self._hierarchy: Hierarchy | None = None
        self.iterations, self.digits = 0, 0.0
        with calling_petsc():
            # Under MPI, PETSc keeps the factors of dropped solvers until all ranks ask it not to.
            PETSc.garbage_cleanup(comm)
            sizes = [(len(rows), size)] * 2
            if symmetric and is_multigrid(options):
                self._upper = UpperBlocks(comm, sizes, block_size, i, j)
            if self._upper and prolongations and smooths_by_diagonal(options):
                self._matrix = self._upper.matrix
            else:
                self._matrix = PETSc.Mat().create(comm)
                self._matrix.setSizes(sizes, bsize=block_size)
                self._matrix.setType("aij")
                self._matrix.setPreallocationCOO(i, j)
                self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
                self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            if near_null_space is not None:
                self._matrix.setNearNullSpace(near_null_space)
            self._solution, self._rhs = self._matrix.createVecs()
            self._operator = self._upper.matrix if self._upper else self._matrix
            self._ksp = PETSc.KSP().create(comm)
            self._ksp.setOperators(self._operator, self._matrix)
            with options_for(self._ksp, options):
                if prolongations:
                    self._hierarchy = Hierarchy(self._ksp.getPC(), prolongations)
                self._ksp.setFromOptions()
        self._is_set_up = False

    def set_up(self, entries: list[_Array] | None, *, keep: bool = False) -> bool:
        """Factor, or set up the preconditioner. Returns whether that succeeded on this rank.

        Args:
            entries: The new ones, in the order of the patterns, if there are any.
            keep: Geometric multigrid is to keep its coarse matrices, and GAMG its prolongations.
        """
        if entries is not None:
            self._fill(np.concatenate([self._diagonal, *entries]))
        with calling_petsc(self._ksp), options_for(self._ksp, self._options):
            pc = self._ksp.getPC()
            if self._hierarchy and not keep:
                self._hierarchy.coarsen()
            elif self._is_set_up and not keep and renewal_price(self._options):
                pc.setType("none")  # This drops the levels.
                pc.setFromOptions()
            pc.setUp()  # KSP.setUp alone would keep the old factors.
            self._is_set_up = True
            return pc.getFailedReason() == 0

    def solve(
        self,
        rhs: _Array,
        *,
        transposed: bool,
        tolerance: float | None = None,
        start: _Array | None = None,
        in_energy: bool = False,
        most: int | None = None,
    ) -> tuple[_Array, str | None]:
        """The last iterate, and PETSc's reason if it stopped before it converged.

        Args:
            rhs: The load.
            transposed: Whether to solve with the transpose.
            tolerance: Replaces those of the options. It is relative to the load, not to the start.
            start: The first iterate, if not zero.
            in_energy: Whether conjugate gradients are to measure by the norm √(rᵀM⁻¹r).
            most: A further limit on the iterations.
        """
        ksp = self._ksp
        with calling_petsc(ksp):
            self._rhs.array[self._positions] = rhs
            solve = ksp.solveTranspose if transposed and not self._symmetric else ksp.solve
            if self._is_direct:
                solve(self._rhs, self._solution)
            else:
                self._iterate(solve, tolerance, start, in_energy, most)
            solution = self._solution.array_r[self._positions].copy()
            if (reason := ksp.getConvergedReason()) >= 0:
                return solution, None
            ksp.getPC().setFailedReason(0)  # Or a NaN in this load would spoil the next solve.
            return solution, reason_name(PETSc.KSP.ConvergedReason, reason)

    def solve_columns(self, rhs: _Array) -> _Array:
        """Pass many loads through the factors at once, which reads those only once."""
        with calling_petsc(self._ksp):
            sizes = self._rhs.getSizes(), (PETSc.DECIDE, rhs.shape[1])
            loads = PETSc.Mat().createDense(sizes, comm=self._rhs.comm)
            loads.setUp()
            loads.getDenseArray()[self._positions] = rhs
            loads.assemble()
            solutions = loads.duplicate()
            self._ksp.getPC().getFactorMatrix().matSolve(loads, solutions)
            columns = solutions.getDenseArray()[self._positions].copy()
            loads.destroy()
            solutions.destroy()
            return columns

    def _fill(self, values: _Array) -> None:
        with calling_petsc():
            if self._upper:
                self._upper.fill(values)
            if not self._upper or self._matrix is not self._upper.matrix:
                self._matrix.setValuesCOO(values)

    def _iterate(
        self,
        solve: Callable[[PETSc.Vec, PETSc.Vec], None],
        tolerance: float | None,
        start: _Array | None,
        in_energy: bool,
        most: int | None,
    ) -> None:
        ksp, rhs, solution = self._ksp, self._rhs, self._solution
        given, norm, known = ksp.getTolerances(), ksp.getNormType(), None
        solution.array[self._positions] = 0.0 if start is None else start
        if tolerance is not None:
            ksp.setTolerances(rtol=tolerance, atol=0.0)
        if most is not None:
            ksp.setTolerances(max_it=min(most, given[3]))
        if tolerance and in_energy and assumes_definite(self._options):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            if start is not None and self._upper:
                # PETSc would spend a cycle on the load's norm, which the start gives as well.
                ksp.setTolerances(atol=tolerance * abs(rhs.dot(solution)) ** 0.5)
                known, start = solution.array_r.copy(), None
                solution.scale(-1.0)
                self._operator.multAdd(solution, rhs, rhs)
        ksp.setInitialGuessNonzero(start is not None and ksp.getType() != "preonly")
        ksp.setConvergenceHistory(_HISTORY, reset=True)
        with options_for(ksp, self._options):  # Nested solvers read theirs late.
            solve(rhs, solution)
        if known is not None:
            solution.array[:] += known
        self.iterations, norms = ksp.getIterationNumber(), ksp.getConvergenceHistory()
        has_fallen = len(norms) > 1 and 0 < norms[-1] < norms[0] < np.inf
        self.digits = float(np.log10(norms[0]) - np.log10(norms[-1])) if has_fallen else 0.0
        ksp.setTolerances(*given)
        ksp.setNormType(norm)

    def product(self, vector: _Array, *, transposed: bool) -> _Array:
        """Multiply by the matrix, or by its transpose. The solver must be iterative."""
        with calling_petsc():
            self._rhs.array[self._positions] = vector
            if transposed and not self._symmetric:
                self._operator.multTranspose(self._rhs, self._solution)
            else:
                self._operator.mult(self._rhs, self._solution)
        return self._solution.array_r[self._positions].copy()

    def precondition(self, rhs: _Array, *, transposed: bool) -> _Array:
        """Apply the preconditioner, or its transpose, once."""
        with calling_petsc(self._ksp), options_for(self._ksp, self._options):
            self._rhs.array[self._positions] = rhs
            pc = self._ksp.getPC()
            apply = pc.applyTranspose if transposed and not self._symmetric else pc.apply
            apply(self._rhs, self._solution)
        return self._solution.array_r[self._positions].copy()

    def factors(self) -> Factors:
        """Those of the last `set_up`, if the options have chosen MUMPS."""
        with calling_petsc():
            return Factors(self._ksp.getPC().getFactorMatrix())

    def destroy(self) -> None:
        """Free the factors now, and with them their communicators."""
        for each in (self._ksp, self._operator, self._matrix, self._solution, self._rhs):
            each.destroy()
        if self._hierarchy:
            self._hierarchy.destroy()


def rigid_motions(nodes: _Array, comm: MPI.Comm) -> NullSpace:
    """The translations and rotations of a body, from a row for each owned node. Collective."""
    vector = PETSc.Vec().createWithArray(nodes.flatten(), bsize=nodes.shape[1], comm=shared(comm))
    return PETSc.NullSpace().createRigidBody(vector)


def _in_upper_triangle(
    rows: _Indices, columns: _Indices, is_diagonal_block: bool
) -> tuple[_Indices, _Indices]:
    """A block on the diagonal holds both of a pair of entries. Any other holds just one."""
    if is_diagonal_block:
        rows = np.where(rows <= columns, rows, -1)
    return np.minimum(rows, columns), np.maximum(rows, columns)
