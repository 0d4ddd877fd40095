"""Solves with the state equation and its Jacobian, factoring as seldom as possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import starmap

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.backend.petsc import LinearSolveError, Options, UnsupportedError
from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Counts
from pdeopt.fem.assembly import field_numbers
from pdeopt.fem.options import refusal
from pdeopt.linalg.checked import CheckedSolver, Inverse, SingularError
from pdeopt.linalg.communicators import SMALL, SMALL_CAPACITY, shared
from pdeopt.linalg.layout import Array, Stack
from pdeopt.linalg.self_adjoint import KnownSolutions
from pdeopt.linalg.serial_lu import SerialLu
from pdeopt.linalg.solver import SparseSolver, is_symmetric
from pdeopt.linalg.sparse import SparseMatrix

_SINGULAR = (
    "the state operator is singular. Check that the boundary conditions leave no rigid motion and "
    "no constant (a pressure's, say) free, that no coefficient vanishes, and that a nonlinear term "
    "has some stiffness at the state's first guess"
)
_FEW_SCENARIOS = SMALL_CAPACITY // 3  # Their factors leave room for those of further states.


class JacobianSolver:
    """Keeps the factors of the last Jacobian it was given. Its methods are collective.

    Every solution has passed a test of its true residual.

    Raises:
        StateSolveError: If there is no solution with this Jacobian.
        ProblemError: If the options fail at the start, where the default solver does not.
    """

    def __init__(
        self, layout: Stack, space: fem.FunctionSpace, options: Options, counts: Counts
    ) -> None:
        self._layout, self._space, self._counts = layout, space, counts
        self._options = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self._fields, _ = field_numbers(space)
        self._solver: CheckedSolver | None = None
        self._factored: SparseMatrix | None = None
        self._known: KnownSolutions | None = None
        self._lender: JacobianSolver | None = None
        self._borrowers = self._number = 0
        # Where small factorizations are too many for MUMPS, SuperLU takes them.
        self._may_be_serial, self._is_crowded = self.is_direct and layout.size <= SMALL, False
        self._has_given_adjoint = False

    @property
    def is_direct(self) -> bool:
        """Whether the options leave the solves to a factorization."""
        return self._options.get("pc_type", "lu") in ("lu", "cholesky")

    def borrow_from(self, lender: "JacobianSolver") -> None:
        """Become a further scenario of another, whose factors serve for the same matrix."""
        lender._borrowers += 1
        self._lender, self._number = lender, lender._borrowers
        self._is_crowded = self._number >= _FEW_SCENARIOS

    def solve(
        self,
        jacobian: SparseMatrix,
        rhs: Array,
        *,
        transposed: bool = False,
        may_be_singular: bool = False,
    ) -> Array:
        """Solve with a Jacobian or its transpose, unless the answer is known."""
        with self._diagnosed(jacobian):
            solver = self._solver_for(jacobian, may_be_singular)
            solution = self._known.find(rhs) if transposed and self._known else None
            if solution is None or not solver.accepts(rhs, solution):
                self._counts.linear_solves += 1
                solution = solver.solve(rhs, transposed=transposed)
        if self._known and not transposed:
            self._known.add(rhs, solution)
        self._has_given_adjoint |= transposed
        return solution

    def cycle(self, jacobian: SparseMatrix, rhs: Array, *, transposed: bool = False) -> Array:
        """One pass of the preconditioner."""
        with self._diagnosed(jacobian):
            return self._solver_for(jacobian).precondition(rhs, transposed=transposed)

    def _solver_for(self, jacobian: SparseMatrix, may_be_singular: bool = False) -> CheckedSolver:
        """The one at hand if the matrix has not changed."""
        if self._may_be_serial and self._solver is not None and self._solver.was_released:
            self._solver, self._is_crowded = None, True
        if self._solver is not None and self._holds(jacobian):
            self._factored = jacobian
            return self._solver
        if self._lender and self._lender._holds(jacobian):
            self._solver, borrowed = None, self._lender._solver_for(jacobian)
            if not self._holds(jacobian):
                self._factored = None
                self._known = KnownSolutions(jacobian) if borrowed.symmetric else None
            self._factored = jacobian
            return borrowed
        self._factored = self._known = None
        if not self._layout.finite(jacobian.entries()):
            raise StateSolveError("the state's Jacobian is NaN or infinite")
        if self._solver is None or self._solver.symmetric:
            symmetric = is_symmetric(jacobian)
            if self._solver is None or not symmetric:
                new_inverse = self._inverses(symmetric)
                self._solver = CheckedSolver(new_inverse, self._fields, symmetric=symmetric)
        self._solver.factor(jacobian, may_be_singular=may_be_singular)
        self._known = KnownSolutions(jacobian) if self._solver.symmetric else None
        self._factored = jacobian
        return self._solver

    def _inverses(self, symmetric: bool) -> Callable[[], Inverse]:
        layout, counted = self._layout, partial(_count, self._counts)
        if self._may_be_serial and self._is_crowded:
            return partial(SerialLu, layout, self._number % layout.comm.size, counted)
        return partial(
            SparseSolver,
            layout,
            symmetric=symmetric,
            options=self._options,
            block_size=self._space.dofmap.index_map_bs,
            near_null_space=None if self.is_direct else _rigid_motions(self._space),
            counted=counted,
        )

    def _holds(self, jacobian: SparseMatrix) -> bool:
        known = self._factored
        if known is None or known is jacobian:
            return known is jacobian
        pairs = zip(known.terms, jacobian.terms, strict=True)
        changed = [(a.block.data, b.block.data) for a, b in pairs if a.block is not b.block]
        return not self._layout.any(not all(starmap(np.array_equal, changed)))

    @contextmanager
    def _diagnosed(self, jacobian: SparseMatrix) -> Iterator[None]:
        """Say whether a failure is that of the matrix or that of the options."""
        options = self._options
        try:
            yield
        except LinearSolveError as error:
            if options and isinstance(error, UnsupportedError):
                raise refusal(options, error) from error
            is_regular = self._is_regular(jacobian)
            if is_regular is False or (is_regular is None and isinstance(error, SingularError)):
                raise StateSolveError(_SINGULAR) from error
            if is_regular and options and not self._has_given_adjoint:
                raise refusal(options, error) from error
            causes = [f"the petsc_options {options} do not suit it"] * bool(options)
            causes += [_SINGULAR] * (is_regular is None)
            text = f"a solve with the state's Jacobian failed ({error})"
            raise StateSolveError(": ".join([text, ", or ".join(causes)]).rstrip(": ")) from error

    def _is_regular(self, jacobian: SparseMatrix) -> bool | None:
        """What the default solver finds. None if the matrix may be too large to factor."""
        if not self.is_direct and self._layout.size > SMALL:
            return None
        if not self._options:  # It has just been tried.
            return self._factored is not None
        new_inverse = partial(SparseSolver, self._layout, symmetric=False)
        try:
            CheckedSolver(new_inverse, self._fields, symmetric=False).factor(jacobian)
        except LinearSolveError:
            return False
        return True


def _count(counts: Counts) -> None:
    counts.factorizations += 1


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace | None:
    """What multigrid needs to know of a displacement field."""
    mesh, block = space.mesh, space.dofmap.index_map_bs
    if block == 1 or block != mesh.geometry.dim:
        return None
    nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :block]
    coordinates = PETSc.Vec().createWithArray(nodes.flatten(), bsize=block, comm=shared(mesh.comm))
    return PETSc.NullSpace().createRigidBody(coordinates)
