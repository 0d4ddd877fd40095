"""Sparse linear solves through PETSc: MUMPS, unless the options ask for something else."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pdeopt.backend.communicators import Pool, pool_with_room, shared
from pdeopt.backend.petsc import mumps
from pdeopt.backend.petsc.errors import LinearSolveError as LinearSolveError
from pdeopt.backend.petsc.ksp import Ksp, NullSpace
from pdeopt.backend.petsc.multigrid import Prolongations
from pdeopt.backend.petsc.options import Options as Options
from pdeopt.backend.petsc.options import (
    holds_communicators,
    is_direct,
    may_transpose,
    renewal_price,
    uses_mumps,
    with_defaults,
)
from pdeopt.linalg.layout import Array, Indices, Stack
from pdeopt.linalg.sparse import SparseMatrix
from pdeopt.linalg.stopwatch import timed
from pdeopt.linalg.wear import Wear

type Blocks = Mapping[tuple[int, int], SparseMatrix]

_WORKSPACE_ATTEMPTS = 8


class SparseSolver:
    """Solves with a block matrix whose values change. The analysis lasts as long as the pattern.

    It does not test its solutions: a `CheckedSolver` around it does. When many solvers are alive,
    one that has lain idle loses its factors, and computes them again. Its methods are collective.

    Args:
        layout: The blocks' rows, which are also their columns.
        symmetric: Use LDLᵀ. Only one of each pair of off-diagonal blocks is then given.
        options: PETSc's `ksp_`, `pc_` and `mat_` options.
        block_size: The unknowns at each node, for multigrid.
        near_null_space: Vectors of low energy, for multigrid.
        prolongations: Those of geometric multigrid.
        positions: Where each of this rank's entries goes among its rows of the matrix.
        counted: Called at each factorization, and each time a preconditioner is wholly set up.

    Attributes:
        is_direct: Whether a solve is one pass through factors.
        may_transpose: Whether PETSc's transposed solve is worth a try.
        failure: Why the last solve stopped early, if it did.
        was_released: Whether it has ever lost its factors to make room for others.
    """

    def __init__(
        self,
        layout: Stack,
        *,
        symmetric: bool,
        options: Options | None = None,
        block_size: int = 1,
        near_null_space: NullSpace | None = None,
        prolongations: Prolongations = (),
        positions: Indices | None = None,
        counted: Callable[[], None] = lambda: None,
    ) -> None:
        self.layout = layout
        self.symmetric = symmetric
        self._options = with_defaults(options or {}, symmetric=symmetric)
        self._block_size = block_size
        self._near_null_space, self._prolongations = near_null_space, prolongations
        self._blocks: Blocks = {}
        self._positions = slice(None) if positions is None else positions
        self._counted, self._comm = counted, shared(layout.comm)
        self._ksp: Ksp | None = None
        self._pool: Pool | None = None
        self._ticket: int | None = None
        price = renewal_price(self._options)
        self._wear = Wear(price) if price else None

        self.is_direct = is_direct(self._options)
        self.may_transpose = may_transpose(self._options)
        self.failure, self.was_released = "", False

    @timed("factorizations")
    def factor(self, blocks: Blocks) -> None:
        """Take new values, and factor the matrix or set up its preconditioner."""
        entries = [term.block.data for block in blocks.values() for term in block.terms]
        if not self.layout.finite(*entries):
            raise LinearSolveError("the matrix holds NaN or infinity")
        same_pattern = blocks.keys() == self._blocks.keys() and all(
            block.has_pattern_of(self._blocks[key]) for key, block in blocks.items()
        )
        is_new = self.layout.any(self._ksp is None or not same_pattern)
        keep = not is_new and self._wear is not None and self._wear.keeps()
        if not keep:
            self._note_renewal()
        with self._afresh_after_failure():
            if is_new:
                self._allocate(blocks)
            self._blocks = blocks
            for _ in range(_WORKSPACE_ATTEMPTS):
                if not self.layout.any(not self._ready().set_up(entries, keep=keep)):
                    return
                if not self._grow_workspace():
                    break
                self._allocate(blocks)
            else:
                raise MemoryError(self._shortage)
            if uses_mumps(self._options) and self._ready().factors().lacked_memory():
                raise MemoryError(self._shortage)
            raise LinearSolveError("the factorization met a singular pivot")

    def set_up(self, matrix: SparseMatrix) -> None:
        """Factor a matrix of one block."""
        self.factor({(0, 0): matrix})

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with the matrix last factored, or with its transpose."""
        solution = self.approximate(rhs, transposed=transposed)
        if self.failure:
            raise LinearSolveError(self.failure)
        return solution

    @timed("linear solves")
    def solve_columns(self, rhs: Array) -> Array:
        """Solve for a load in each column. The solver must be direct."""
        ksp = self._ready()
        with self._afresh_after_failure():
            return ksp.solve_columns(rhs)

    def approximate(self, rhs: Array, *, transposed: bool, tolerance: float | None = None) -> Array:
        """Solve, and give the last iterate even if PETSc stops early.

        A tolerance replaces those of the options.
        """
        return self._solved(rhs, transposed=transposed, tolerance=tolerance)

    def iterate(self, rhs: Array, start: Array | None, *, transposed: bool, rtol: float) -> Array:
        """Improve a start to a relative error, or if that is zero to the options' tolerance."""
        return self._solved(
            rhs, transposed=transposed, tolerance=rtol or None, start=start, in_energy=rtol > 0
        )

    @timed("linear solves")
    def _solved(self, rhs: Array, **how: Any) -> Array:
        ksp, wear = self._ready(), self._wear
        with self._afresh_after_failure():
            solution, reason = ksp.solve(rhs, most=wear.patience if wear else None, **how)
            if wear:
                wear.note(ksp.iterations, ksp.digits)
            if wear and wear.age and reason:
                self._renew()
                start = solution if ksp.digits else how.get("start")
                return self._solved(rhs, **how | {"start": start})
        self.failure = f"the linear solver stopped with {reason}" if reason else ""
        return solution

    @timed("linear solves")
    def precondition(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Apply the preconditioner, or its transpose, once. It stays the same for one matrix."""
        ksp = self._ready()
        with self._afresh_after_failure():
            if self._wear and self._wear.age:
                self._renew()
            return ksp.precondition(rhs, transposed=transposed)

    @timed("linear solves")
    def product(self, vector: Array, *, transposed: bool) -> Array:
        """Multiply by the matrix of an iterative solver, or by its transpose."""
        return self._ready().product(vector, transposed=transposed)

    def release(self) -> None:
        """Free the factors, and the communicators that they hold."""
        ksp, self.was_released = self._ksp, True
        self._forget()
        if ksp is not None:
            ksp.destroy()

    def negative_eigenvalues(self) -> int:
        """Their number, from the pivots of a symmetric factorization."""
        return self._ready().factors().negative_pivots()

    def set_pivot_threshold(self, threshold: float) -> None:
        """Trade speed for stability in the factorizations to come."""
        self._options |= mumps.pivot_threshold(threshold)
        if self._ksp is not None:
            self._ready().factors().set_pivot_threshold(threshold)

    def _ready(self) -> Ksp:
        """The solver, factored again if it was released, and marked as the most recently used."""
        while self._ksp is None:
            self.factor(self._blocks)
        if self._pool:
            self._ticket = self._pool.use(self, self._ticket)
        return self._ksp

    @timed("factorizations")
    def _renew(self) -> None:
        self._note_renewal()
        if self.layout.any(not self._ready().set_up(None)):
            raise LinearSolveError("the preconditioner met a singular pivot")

    def _note_renewal(self) -> None:
        self._counted()
        if self._wear:
            self._wear.renewed()

    def _forget(self) -> None:
        self._ksp = None
        if self._pool:
            self._pool.leave(self._ticket)

    @contextmanager
    def _afresh_after_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._forget()
            raise

    @property
    def _shortage(self) -> str:
        return (
            f"There is too little memory to factor a matrix of {self.layout.size:,} rows. Use more "
            "nodes, a coarser mesh, or multigrid: petsc_options={'pc_type': 'gamg'}."
        )

    def _grow_workspace(self) -> bool:
        if not uses_mumps(self._options):
            return False
        factors = self._ready().factors()
        if not factors.lacked_workspace():
            return False
        self._options |= factors.larger_workspace()
        return True

    def _allocate(self, blocks: Blocks) -> None:
        layout = self.layout
        self._forget()
        if holds_communicators(self._options):
            self._pool = pool_with_room(self._comm, layout.size)
        numbers = [layout.indices[self._positions][part] for part in layout.slices]
        self._ksp = Ksp(
            self._comm,
            layout.indices,
            layout.size,
            ((i, j, *block.pattern(numbers[i], numbers[j])) for (i, j), block in blocks.items()),
            self._options,
            symmetric=self.symmetric,
            block_size=self._block_size,
            near_null_space=self._near_null_space,
            prolongations=self._prolongations,
            positions=self._positions,
        )


def is_symmetric(matrix: SparseMatrix) -> bool:
    """Whether a matrix equals its transpose up to rounding. Collective."""
    probe = matrix.rows.noise()
    asymmetry = abs(matrix @ probe - matrix.T @ probe)
    return not matrix.rows.any(asymmetry > 1e-13 * (abs(matrix) @ abs(probe)))
