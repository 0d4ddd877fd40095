"""Sparse linear solves through PETSc: MUMPS, unless the options ask for something else."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from pdeopt.backend.petsc import LinearSolveError as LinearSolveError
from pdeopt.backend.petsc import Options as Options
from pdeopt.backend.petsc import calling_petsc, options_for, reason_name
from pdeopt.linalg.communicators import Pool, pool_with_room, shared
from pdeopt.linalg.layout import Array, Indices, Stack
from pdeopt.linalg.sparse import SparseMatrix
from pdeopt.linalg.stopwatch import timed

type Blocks = Mapping[tuple[int, int], SparseMatrix]

_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)  # MUMPS's codes for "raise ICNTL(14)"
_MEMORY_ERRORS = (-5, -7, -13, -19)  # Its codes for memory that it cannot have.
_ATTEMPTS = 8
_WITH_COMMUNICATORS = {"mumps", "superlu_dist", "pastix", "strumpack", "mkl_cpardiso"}
_WITH_COMMUNICATORS |= {"hypre", "hpddm", "bddc", "redundant", "telescope"}
# In PETSc 3.25, SuperLU_DIST answers a transposed solve with the plain one. The others refuse it.
_WITHOUT_TRANSPOSE = {"superlu_dist", "sor", "eisenstat"}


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
        positions: Where each of this rank's entries goes among its rows of the matrix.
        counted: Called at each factorization.

    Attributes:
        is_direct: Whether a solve is one pass through factors.
        may_transpose: Whether PETSc's transposed solve is worth a try.
        complaint: Why the last solve stopped early, if it did.
        was_released: Whether it has ever lost its factors to make room for others.
    """

    def __init__(
        self,
        layout: Stack,
        *,
        symmetric: bool,
        options: Options | None = None,
        block_size: int = 1,
        near_null_space: PETSc.NullSpace | None = None,
        positions: Indices | None = None,
        counted: Callable[[], None] = lambda: None,
    ) -> None:
        self.layout = layout
        self.symmetric = symmetric
        self._options = with_defaults(options or {}, symmetric=symmetric)
        self._block_size = block_size
        self._near_null_space = near_null_space
        self._blocks: Blocks = {}
        self._positions = slice(None) if positions is None else positions
        self._counted, self._comm = counted, shared(layout.comm)
        self._ksp: PETSc.KSP = None
        self._pool: Pool | None = None
        self._ticket: int | None = None

        factors = self._options["pc_type"] in ("lu", "cholesky")
        self._is_mumps = factors and self._options["pc_factor_mat_solver_type"] == "mumps"
        named = set(map(str, self._options.values()))
        self._holds_communicators = bool(named & _WITH_COMMUNICATORS)
        self.is_direct = factors and self._options["ksp_type"] == "preonly"
        self.may_transpose = not named & _WITHOUT_TRANSPOSE
        self.complaint, self.was_released = "", False

    @timed("factorizations")
    def factor(self, blocks: Blocks) -> None:
        """Take new values, and factor the matrix or set up its preconditioner."""
        entries = np.concatenate([self.layout.zeros(), *(b.entries() for b in blocks.values())])
        if not self.layout.finite(entries):
            raise LinearSolveError("the matrix holds NaN or infinity")
        same_pattern = blocks.keys() == self._blocks.keys() and all(
            block.has_pattern_of(self._blocks[key]) for key, block in blocks.items()
        )
        self._counted()
        with self._afresh_after_failure():
            if self.layout.any(self._ksp is None or not same_pattern):
                self._allocate(blocks)
            self._blocks = blocks
            self._touch()
            for _ in range(_ATTEMPTS):
                self._matrix.setValuesCOO(entries)
                pc = self._ksp.getPC()
                with calling_petsc(self._ksp), options_for(self._ksp, self._options):
                    pc.setUp()  # KSP.setUp alone would keep the old factors.
                if not self.layout.any(pc.getFailedReason() != 0):
                    return
                if not self._grow_workspace():
                    break
                self._allocate(blocks)
            else:
                raise MemoryError(self._shortage)
            if self._is_mumps and self._factors.getMumpsInfog(1) in _MEMORY_ERRORS:
                raise MemoryError(self._shortage)
            raise LinearSolveError("the factorization met a singular pivot")

    def take(self, matrix: SparseMatrix) -> None:
        """Factor a matrix of one block."""
        self.factor({(0, 0): matrix})

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with the matrix last factored, or with its transpose."""
        solution = self.attempt(rhs, transposed=transposed)
        if self.complaint:
            raise LinearSolveError(self.complaint)
        return solution

    @timed("linear solves")
    def attempt(self, rhs: Array, *, transposed: bool, tolerance: float | None = None) -> Array:
        """The same, but even if PETSc stops early. A tolerance replaces those of the options."""
        ksp = self._ready()
        with self._afresh_after_failure(ksp):
            self._rhs.array[self._positions] = rhs
            solve = ksp.solveTranspose if transposed and not self.symmetric else ksp.solve
            if self.is_direct:
                solve(self._rhs, self._solution)
            else:
                given = ksp.getTolerances()
                if tolerance is not None:
                    ksp.setTolerances(rtol=tolerance, atol=0.0)
                self._solution.zeroEntries()
                with options_for(ksp, self._options):  # Nested solvers read theirs late.
                    solve(self._rhs, self._solution)
                ksp.setTolerances(*given[:2])
            solution, self.complaint = self._solution.array_r[self._positions].copy(), ""
            if (reason := ksp.getConvergedReason()) < 0:
                name = reason_name(PETSc.KSP.ConvergedReason, reason)
                self.complaint = f"the linear solver stopped with {name}"
                ksp.getPC().setFailedReason(0)  # Or a NaN in this load would spoil the next solve.
        return solution

    @timed("linear solves")
    def precondition(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Apply the preconditioner, or its transpose, once."""
        ksp = self._ready()
        with self._afresh_after_failure(ksp), options_for(ksp, self._options):
            self._rhs.array[self._positions] = rhs
            pc = ksp.getPC()
            apply = pc.applyTranspose if transposed and not self.symmetric else pc.apply
            apply(self._rhs, self._solution)
        return self._solution.array_r[self._positions].copy()

    def release(self) -> None:
        """Free the factors, and the communicators that they hold."""
        ksp, self.was_released = self._ksp, True
        self._forget()
        if ksp is not None:
            for each in (ksp, self._matrix, self._solution, self._rhs):
                each.destroy()

    def negative_eigenvalues(self) -> int:
        """Their number, from the pivots of a symmetric factorization."""
        return int(self._factors.getMumpsInfog(12))

    def set_pivot_threshold(self, threshold: float) -> None:
        """Trade speed for stability in the factorizations to come."""
        self._options["mat_mumps_cntl_1"] = threshold
        if self._ksp is not None:
            self._factors.setMumpsCntl(1, threshold)

    @property
    def _factors(self) -> PETSc.Mat:
        return self._ready().getPC().getFactorMatrix()

    def _ready(self) -> PETSc.KSP:
        if self._ksp is None:
            self.factor(self._blocks)
        self._touch()
        return self._ksp

    def _touch(self) -> None:
        if self._pool:
            self._ticket = self._pool.use(self, self._ticket)

    def _forget(self) -> None:
        self._ksp = None
        if self._pool:
            self._pool.leave(self._ticket)

    @contextmanager
    def _afresh_after_failure(self, *solvers: PETSc.KSP) -> Iterator[None]:
        """PETSc remembers a failure, and an error or an interrupt leaves its objects half done."""
        try:
            with calling_petsc(*solvers):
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
        if not self._is_mumps or self._factors.getMumpsInfog(1) not in _WORKSPACE_ERRORS:
            return False
        self._options["mat_mumps_icntl_14"] = 3 * max(self._factors.getMumpsIcntl(14), 0) + 20
        return True

    def _allocate(self, blocks: Blocks) -> None:
        layout = self.layout
        self._forget()
        if self._holds_communicators:
            self._pool = pool_with_room(self._comm, layout.size)
        # Under MPI, PETSc keeps the factors of dropped solvers until all ranks ask it not to.
        PETSc.garbage_cleanup(self._comm)
        numbers = [layout.indices[self._positions][part] for part in layout.slices]
        places = [(layout.indices, layout.indices)]  # Factorizations want a full diagonal.
        for (i, j), block in blocks.items():
            rows, columns = block.pattern(numbers[i], numbers[j])
            if _is_half_stored(self._options):
                if i == j:
                    rows = np.where(rows <= columns, rows, -1)
                rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
            places.append((rows, columns))

        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes([(layout.owned, layout.size)] * 2, bsize=self._block_size)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(*np.hstack(places).astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if self._near_null_space is not None:
            self._matrix.setNearNullSpace(self._near_null_space)
        self._solution, self._rhs = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self._matrix)
        with options_for(self._ksp, self._options):
            self._ksp.setFromOptions()


def is_symmetric(matrix: SparseMatrix) -> bool:
    """Whether a matrix equals its transpose up to rounding. Collective."""
    probe = matrix.rows.noise()
    asymmetry = abs(matrix @ probe - matrix.T @ probe)
    return not matrix.rows.any(asymmetry > 1e-13 * (abs(matrix) @ abs(probe)))


def with_defaults(options: Options, *, symmetric: bool) -> dict[str, object]:
    """The options, completed to those of a solver that is accurate to rounding error."""
    chosen = {"pc_type": "cholesky" if symmetric else "lu", **options}
    if chosen["pc_type"] == "cholesky" and not symmetric:
        chosen["pc_type"] = "lu"  # Half of the matrix would give a wrong answer without a word.
    if chosen["pc_type"] in ("lu", "cholesky"):
        chosen = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", **chosen}
        if _is_half_stored(chosen):
            chosen["ksp_type"] = "preonly"  # A Krylov method would multiply by one triangle.
        # Without ScaLAPACK on the last front, MUMPS's count of negative pivots is complete.
        return {"mat_mumps_icntl_13": 1, **chosen}
    return {"ksp_type": "gmres", "ksp_rtol": 1e-12, **chosen}


def _is_half_stored(options: Options) -> bool:
    """MUMPS's LDLᵀ reads the upper triangle alone. The other packages read both."""
    return options["pc_type"] == "cholesky" and options["pc_factor_mat_solver_type"] == "mumps"
