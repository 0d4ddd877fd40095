"""Solves with the state equation and its Jacobian, factoring as seldom as possible."""

from itertools import starmap

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Counts
from pdeopt.fem.options import blaming
from pdeopt.linalg.equilibrate import equilibrate
from pdeopt.linalg.layout import EPSILON, Array, Stack
from pdeopt.linalg.self_adjoint import KnownSolutions
from pdeopt.linalg.solver import LinearSolveError, Options, SparseSolver, is_symmetric
from pdeopt.linalg.sparse import SparseMatrix

_SINGULAR = (
    "the state operator is singular, as it is when a rigid motion or a constant (a pressure's, "
    "say) is left free, or when a nonlinear term has no stiffness at the state's first guess"
)


class JacobianSolver:
    """Keeps the factors of the last Jacobian it was given. Its methods are collective.

    Attributes:
        lender: Another solver, whose factors serve whenever they are those of the same matrix.
    """

    lender: "JacobianSolver | None" = None

    def __init__(
        self, layout: Stack, space: fem.FunctionSpace, options: Options, counts: Counts
    ) -> None:
        self._layout, self._space, self._counts = layout, space, counts
        self._options = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self._solver: SparseSolver | None = None
        self._factored: SparseMatrix | None = None
        self._is_vetted = False
        self._known: KnownSolutions | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the options leave the solves to a factorization."""
        return self._options.get("pc_type", "lu") in ("lu", "cholesky")

    def solve(self, jacobian: SparseMatrix, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with a Jacobian or its transpose, unless the answer is known."""
        solver = self.factor(jacobian)
        if transposed and self._known and (solution := self._known.find(rhs)) is not None:
            return solution
        self._counts.linear_solves += 1
        solution = solver.solve(rhs, transposed=transposed)
        if self._known and not transposed:
            self._known.add(rhs, solution)
        return solution

    def cycle(self, jacobian: SparseMatrix, rhs: Array, *, transposed: bool = False) -> Array:
        """One pass of the preconditioner."""
        return self.factor(jacobian).precondition(rhs, transposed=transposed)

    def factor(self, jacobian: SparseMatrix) -> SparseSolver:
        """A solver for this Jacobian: the one at hand if the matrix has not changed."""
        if self._solver is not None and self._holds(jacobian):
            self._factored = jacobian
            return self._solver
        if self.lender and self.lender._holds(jacobian):
            self._solver, borrowed = None, self.lender.factor(jacobian)
            if not self._holds(jacobian):
                self._known = KnownSolutions(jacobian) if borrowed.symmetric else None
            self._factored = jacobian
            return borrowed
        self._factored = self._known = None
        if self._solver is None or self._solver.symmetric:
            symmetric = is_symmetric(jacobian)
            if self._solver is None or not symmetric:
                self._solver = SparseSolver(
                    self._layout,
                    symmetric=symmetric,
                    options=self._options,
                    block_size=self._space.dofmap.index_map_bs,
                    near_null_space=None if self.is_direct else _rigid_motions(self._space),
                )
        self._counts.factorizations += 1
        try:
            with blaming(self._options):
                self._solver.factor({(0, 0): jacobian})
                if not self._is_vetted:
                    self._require_regular(self._solver, jacobian)
        except LinearSolveError as error:
            if self._is_vetted:
                raise
            other = (
                "a coefficient is unsound" if self.is_direct else "the petsc_options do not suit it"
            )
            raise StateSolveError(f"{error}; either {other}, or {_SINGULAR}") from error
        self._is_vetted = True
        self._factored = jacobian
        self._known = KnownSolutions(jacobian) if self._solver.symmetric else None
        return self._solver

    def _holds(self, jacobian: SparseMatrix) -> bool:
        known = self._factored
        if known is None or known is jacobian:
            return known is jacobian
        pairs = zip(known.terms, jacobian.terms, strict=True)
        changed = [(a.block.data, b.block.data) for a, b in pairs if a.block is not b.block]
        return not self._layout.any(not all(starmap(np.array_equal, changed)))

    def _require_regular(self, solver: SparseSolver, jacobian: SparseMatrix) -> None:
        """Rounding hides a zero pivot, but inverse iteration finds the null vector behind it.

        With its rows and columns scaled to sum to one, a matrix that shrinks some vector to
        rounding error leaves no correct digit in a solution.
        """
        layout, (by_row, by_column) = self._layout, equilibrate(jacobian)
        vector = layout.noise()
        for _ in range(2):
            load = vector / layout.norm(vector)
            vector = solver.solve(load / by_row) / by_column
        image = min(1.0, layout.norm(by_row * (jacobian @ (by_column * vector))))
        if not image > 2 * EPSILON * layout.norm(vector):
            raise StateSolveError(_SINGULAR)


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace | None:
    """What multigrid needs to know of a displacement field."""
    mesh, block = space.mesh, space.dofmap.index_map_bs
    if block == 1 or block != mesh.geometry.dim:
        return None
    nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :block]
    coordinates = PETSc.Vec().createWithArray(nodes.flatten(), bsize=block, comm=mesh.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)
