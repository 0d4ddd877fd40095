"""Solves with the state equation and its Jacobian, factoring as seldom as possible."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.errors import StateSolveError
from pdeopt.core.model import Counts
from pdeopt.linalg.layout import EPSILON, Array, Stack
from pdeopt.linalg.solver import Options, SparseSolver, options_for, reason_name
from pdeopt.linalg.sparse import SparseMatrix

_SINGULAR = (
    "the state operator is singular, as it is when a rigid motion or a constant is left free"
)


class JacobianSolver:
    """Keeps the factors of the last Jacobian it was given. Its methods are collective."""

    def __init__(
        self, layout: Stack, space: fem.FunctionSpace, options: Options, counts: Counts
    ) -> None:
        self._layout, self._space, self._counts = layout, space, counts
        self._options = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self._solver: SparseSolver | None = None
        self._factored: SparseMatrix | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the options leave the solves to a factorization."""
        return self._options.get("pc_type", "lu") in ("lu", "cholesky")

    def solve(self, jacobian: SparseMatrix, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with a Jacobian or its transpose."""
        return self.factor(jacobian).solve(rhs, transposed=transposed)

    def factor(self, jacobian: SparseMatrix) -> SparseSolver:
        """A solver for this Jacobian: the one at hand if the matrix has not changed."""
        if self._solver is not None and self._holds(jacobian):
            return self._solver
        self._factored = None
        is_first = self._solver is None
        if self._solver is None or self._solver.symmetric:
            symmetric = self._is_symmetric(jacobian)
            if self._solver is None or not symmetric:
                self._solver = SparseSolver(
                    self._layout,
                    symmetric=symmetric,
                    options=self._options,
                    block_size=self._space.dofmap.index_map_bs,
                    near_null_space=None if self.is_direct else _rigid_motions(self._space),
                )
        self._counts.factorizations += 1
        self._solver.factor({(0, 0): jacobian})
        if is_first and self.is_direct and self._is_singular(self._solver, jacobian):
            self._solver = None
            raise StateSolveError(_SINGULAR)
        self._factored = jacobian
        return self._solver

    def _holds(self, jacobian: SparseMatrix) -> bool:
        known = self._factored
        if known is None or known is jacobian:
            return known is jacobian
        pairs = zip(known.terms, jacobian.terms, strict=True)
        return not self._layout.any(any(a.block is not b.block for a, b in pairs))

    def _is_symmetric(self, jacobian: SparseMatrix) -> bool:
        probe = self._layout.noise()
        asymmetry = np.abs(jacobian @ probe - jacobian.T @ probe)
        return not self._layout.any(asymmetry > 1e-13 * (abs(jacobian) @ np.abs(probe)))

    def _is_singular(self, solver: SparseSolver, jacobian: SparseMatrix) -> bool:
        """Rounding hides a zero pivot, but inverse iteration finds the null vector behind it."""
        layout, magnitude = self._layout, abs(jacobian)
        vector = layout.noise()
        for _ in range(2):
            load = (magnitude @ np.abs(vector)) * np.sign(vector)
            vector = solver.solve(load)
        # For a null vector, the terms of each equation cancel to the last digit.
        terms = magnitude @ np.abs(vector)
        if not layout.finite(terms):
            return True
        return layout.sum(np.abs(load) < 10 * EPSILON * terms) > 0.5 * layout.sum(
            terms > np.abs(load) * 2
        )


def solve_nonlinear(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], SparseMatrix],
    guess: Array,
    *,
    layout: Stack,
    solver: JacobianSolver,
    options: Options,
    counts: Counts,
) -> Array:
    """Find a root by SNES: Newton's method with a line search, unless the options say otherwise.

    By default it stops where only rounding error is left, a test that has no units.
    """
    newton = _Newton(residual, jacobian, solver, counts)
    sizes = (layout.owned, layout.size)
    solution = PETSc.Vec().createWithArray(guess.copy(), sizes, comm=layout.comm)
    shell = PETSc.Mat().createPython((sizes, sizes), newton, comm=layout.comm)
    snes = PETSc.SNES().create(layout.comm)
    snes.setFunction(newton.evaluate, solution.duplicate())
    snes.setJacobian(newton.linearize, shell)
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("python")
    snes.getKSP().getPC().setPythonContext(newton)
    floor = 4 * EPSILON * layout.norm(abs(jacobian(guess)) @ np.abs(guess))
    snes.setTolerances(atol=max(floor, 1e-300), rtol=1e-14, stol=1e-9, max_it=50)
    settings: dict[str, object] = {
        "snes_linesearch_maxlambda": 1.0,
        "snes_divergence_tolerance": 1e12,
    }
    settings |= {k: v for k, v in options.items() if k.startswith("snes_")}
    with options_for(snes, settings):
        snes.setFromOptions()
        snes.solve(None, solution)
    reason, root = snes.getConvergedReason(), np.array(solution.array_r)
    for each in (snes, shell, solution):
        each.destroy()
    if newton.failure is not None:
        raise newton.failure
    if reason <= 0:
        name = reason_name(PETSc.SNES.ConvergedReason, reason)
        raise StateSolveError(f"Newton's method for the state stopped with {name}")
    return root


class _Newton:
    """The callbacks of SNES, which also serve as its Jacobian and its preconditioner."""

    def __init__(
        self,
        residual: Callable[[Array], Array],
        jacobian: Callable[[Array], SparseMatrix],
        solver: JacobianSolver,
        counts: Counts,
    ) -> None:
        self._residual, self._jacobian = residual, jacobian
        self._solver, self._counts = solver, counts
        self.failure: Exception | None = None

    def evaluate(self, _: PETSc.SNES, u: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._residual(u.array_r)

    def linearize(self, _: PETSc.SNES, u: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._matrix = self._jacobian(u.array_r)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._matrix @ vector.array_r

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._counts.linear_solves += 1
        try:
            out.array[:] = self._solver.solve(self._matrix, rhs.array_r)
        except (ArithmeticError, StateSolveError) as error:
            # An exception must not pass through PETSc. A NaN step makes SNES give up instead.
            self.failure = error
            out.array[:] = np.nan


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace | None:
    """What multigrid needs to know of a displacement field."""
    mesh, block = space.mesh, space.dofmap.index_map_bs
    if block == 1 or block != mesh.geometry.dim:
        return None
    nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :block]
    coordinates = PETSc.Vec().createWithArray(nodes.flatten(), bsize=block, comm=mesh.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)
