"""Sparse linear solves through PETSc: MUMPS, unless the options ask for something else."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.layout import Array, Indices, Stack
from pdeopt.linalg.sparse import SparseMatrix
from pdeopt.linalg.stopwatch import timed

type Blocks = Mapping[tuple[int, int], SparseMatrix]
type Options = Mapping[str, object]

_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)  # MUMPS's codes for "raise ICNTL(14)"
_MEMORY_ERRORS = (-5, -7, -13, -19)  # Its codes for memory that it cannot have.
_ATTEMPTS = 8
_prefixes = (f"pdeopt{number}_" for number in itertools.count())


class LinearSolveError(ArithmeticError):
    """A factorization broke down, or an iterative solve did not converge."""


@contextmanager
def options_for(target: PETSc.Object, options: Options) -> Iterator[None]:
    """Put options in PETSc's database for one object, and only while they are read."""
    if not target.getOptionsPrefix():
        target.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(target.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


class SparseSolver:
    """Solves with a block matrix whose values change. The analysis lasts as long as the pattern.

    Its methods are collective.

    Args:
        layout: The blocks' rows, which are also their columns.
        symmetric: Use LDLᵀ. Only one of each pair of off-diagonal blocks is then given.
        options: PETSc's `ksp_`, `pc_` and `mat_` options.
        block_size: The unknowns at each node, for multigrid.
        near_null_space: Vectors of low energy, for multigrid.
        positions: Where each of this rank's entries goes among its rows of the matrix.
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
    ) -> None:
        self.layout = layout
        self.symmetric = symmetric
        self._options = with_defaults(options or {}, symmetric=symmetric)
        self._block_size = block_size
        self._near_null_space = near_null_space
        self._blocks: Blocks = {}
        self._positions = slice(None) if positions is None else positions

    @property
    def is_direct(self) -> bool:
        """Whether a solve is exact up to rounding."""
        return self._options["pc_type"] in ("lu", "cholesky")

    @timed("factorizations")
    def factor(self, blocks: Blocks) -> None:
        """Take new values, and factor the matrix or set up its preconditioner."""
        same_pattern = blocks.keys() == self._blocks.keys() and all(
            block.has_pattern_of(self._blocks[key]) for key, block in blocks.items()
        )
        if self.layout.any(not same_pattern):
            self._allocate(blocks)
        self._blocks = blocks
        entries = np.concatenate([self.layout.zeros(), *(b.entries() for b in blocks.values())])
        if not self.layout.finite(entries):
            raise LinearSolveError("the matrix holds NaN or infinity")
        for _ in range(_ATTEMPTS):
            self._matrix.setValuesCOO(entries)
            pc = self._ksp.getPC()
            with options_for(self._ksp, self._options):
                pc.setUp()  # KSP.setUp alone would keep the old factors.
            if not self.layout.any(pc.getFailedReason() != 0):
                return
            if not self._grow_workspace():
                break
            self._allocate(blocks)
        else:
            self._blocks = {}
            raise MemoryError(self._shortage)
        self._blocks = {}  # PETSc remembers a failure, so the next matrix starts afresh.
        if self._is_mumps and self._factors.getMumpsInfog(1) in _MEMORY_ERRORS:
            raise MemoryError(self._shortage)
        raise LinearSolveError("the matrix is singular: its factorization broke down")

    @timed("linear solves")
    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with the matrix last factored, or with its transpose."""
        self._rhs.array[self._positions] = rhs
        solve = self._ksp.solveTranspose if transposed and not self.symmetric else self._ksp.solve
        if self._options["ksp_type"] == "preonly":
            solve(self._rhs, self._solution)
        else:
            with options_for(self._ksp, self._options):  # Nested solvers read theirs late.
                solve(self._rhs, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise LinearSolveError(f"the linear solver stopped with {name}")
        return self._solution.array_r[self._positions].copy()

    @timed("linear solves")
    def precondition(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Apply the preconditioner, or its transpose, once."""
        self._rhs.array[self._positions] = rhs
        pc = self._ksp.getPC()
        apply = pc.applyTranspose if transposed and not self.symmetric else pc.apply
        with options_for(self._ksp, self._options):
            apply(self._rhs, self._solution)
        return self._solution.array_r[self._positions].copy()

    def negative_eigenvalues(self) -> int:
        """Their number, from the pivots of a symmetric factorization."""
        return int(self._factors.getMumpsInfog(12))

    def set_pivot_threshold(self, threshold: float) -> None:
        """Trade speed for stability in the factorizations to come."""
        self._options["mat_mumps_cntl_1"] = threshold
        if self._blocks:
            self._factors.setMumpsCntl(1, threshold)

    @property
    def _factors(self) -> PETSc.Mat:
        return self._ksp.getPC().getFactorMatrix()

    @property
    def _is_mumps(self) -> bool:
        return self.is_direct and self._options["pc_factor_mat_solver_type"] == "mumps"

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
        # Under MPI, PETSc keeps the factors of dropped solvers until all ranks ask it not to.
        PETSc.garbage_cleanup(layout.comm)
        numbers = [layout.indices[self._positions][part] for part in layout.slices]
        places = [(layout.indices, layout.indices)]  # Factorizations want a full diagonal.
        for (i, j), block in blocks.items():
            rows, columns = block.pattern(numbers[i], numbers[j])
            if self._options["pc_type"] == "cholesky":  # It reads the upper triangle alone.
                if i == j:
                    rows = np.where(rows <= columns, rows, -1)
                rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
            places.append((rows, columns))

        self._matrix = PETSc.Mat().create(layout.comm)
        self._matrix.setSizes([(layout.owned, layout.size)] * 2, bsize=self._block_size)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(*np.hstack(places).astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if self._near_null_space is not None:
            self._matrix.setNearNullSpace(self._near_null_space)
        self._solution, self._rhs = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(layout.comm)
        self._ksp.setOperators(self._matrix)
        with options_for(self._ksp, self._options):
            self._ksp.setFromOptions()


def is_symmetric(matrix: SparseMatrix) -> bool:
    """Whether a matrix equals its transpose up to rounding. Collective."""
    probe = matrix.rows.noise()
    asymmetry = abs(matrix @ probe - matrix.T @ probe)
    return not matrix.rows.any(asymmetry > 1e-13 * (abs(matrix) @ abs(probe)))


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a reason to stop."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def with_defaults(options: Options, *, symmetric: bool) -> dict[str, object]:
    """The options, completed to those of a solver that is accurate to rounding error."""
    chosen = {"pc_type": "cholesky" if symmetric else "lu", **options}
    if chosen["pc_type"] == "cholesky" and not symmetric:
        chosen["pc_type"] = "lu"  # Half of the matrix would give a wrong answer without a word.
    if chosen["pc_type"] in ("lu", "cholesky"):
        chosen = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", **chosen}
        if chosen["pc_type"] == "cholesky":
            chosen["ksp_type"] = "preonly"  # A Krylov method would multiply by one triangle.
        # Without ScaLAPACK on the last front, MUMPS's count of negative pivots is complete.
        return {"mat_mumps_icntl_13": 1, **chosen}
    return {"ksp_type": "gmres", "ksp_rtol": 1e-12, **chosen}
