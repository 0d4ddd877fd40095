"""The options of homotopy, its start, and the choice of its linear solver."""

from collections.abc import Generator
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, Literal

import numpy as np

from pdeopt.core.abilities.derivatives import Matrices
from pdeopt.core.errors import ProblemError
from pdeopt.core.method import Iterate, Method
from pdeopt.core.options import require_one_of, require_positive
from pdeopt.core.point import Point
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.ingredients.kkt.full_space import FullSpaceSolver, offers_matrices
from pdeopt.ingredients.kkt.lanczos import CondensedSolver, LanczosSolver, LanczosState
from pdeopt.ingredients.kkt.reduced import KKTSolver
from pdeopt.methods.homotopy.path import PrimalDual
from pdeopt.methods.homotopy.step import State, step


@dataclass(frozen=True, kw_only=True)
class Homotopy(Method[State]):
    """A primal-dual interior-point method in the reduced space.

    Its regularising terms and its Lanczos preconditioner are from Meng, Dener and Hicken, "A
    matrix-free algorithm for PDE-governed optimization with inequality constraints". Its path is
    not theirs: see docs/homotopy.md.

    Attributes:
        preconditioner: "kkt" factors the sparse full-space KKT matrix, "lanczos" needs only
            products and solves, and "none" is for comparison. "auto" takes the first where the
            model offers matrices and solves its own state directly, and the second otherwise.
        rank: The rank that "lanczos" starts with. It grows by itself.
        initial_nu: Where the path starts. A start close to the optimum does well with 1e-4.
    """

    name: ClassVar[str] = "homotopy"
    preconditioner: Literal["auto", "kkt", "lanczos", "none"] = "auto"
    rank: int = 10
    initial_nu: float = 1.0

    def __post_init__(self) -> None:
        require_one_of(self, "preconditioner", "auto", "kkt", "lanczos", "none")
        require_positive(self, "rank", Integral)
        require_positive(self, "initial_nu")

    def first_point(self, start: Point) -> Point:
        """The start, moved off its bounds."""
        barrier = Barrier(start.model.bounds)
        x = barrier.pushed_inside(start.x, self._margin / 10)
        return start.moved_to(x) if barrier.layout.any(x != start.x) else start

    def first_state(self, point: Point) -> State:
        """The slacks start inside their limits, feasible or not, and z on the path."""
        barrier, nu = Barrier(point.model.bounds, point.model.limits), self.initial_nu
        inside = barrier.pushed_inside(np.concatenate([point.x, point.constraints]), self._margin)
        _, slacks = barrier.layout.split(inside)
        z = nu * barrier.exists / barrier.distances(np.concatenate([point.x, slacks]))
        at = PrimalDual(point, slacks, np.zeros_like(slacks), z)
        return State(
            at,
            nu,
            elasticity=0.1 * max(1.0, at.infeasibility),
            x0=point.x,
            y0=at.y,
            max_violation=max(10.0, 2 * at.infeasibility),
            lanczos=LanczosState(self.rank) if self._uses_lanczos(point) else None,
        )

    def iterates(self, state: State, tol: float) -> Generator[Iterate]:
        """One Newton step at a time."""
        model = state.at.point.model
        barrier, solver = Barrier(model.bounds, model.limits), self._solver(state)
        yield Iterate(state.at.point, state.at.lagrangian.multipliers, may_be_final=False)
        while True:
            yield step(state, barrier, solver, tol)

    @property
    def _margin(self) -> float:
        return 0.1 * min(self.initial_nu, 1.0) ** 0.5

    def _uses_lanczos(self, point: Point) -> bool:
        if self.preconditioner == "auto":
            matrices = Matrices.of(point.model)
            return not (matrices and matrices.may_factor and offers_matrices(point.plain))
        return self.preconditioner == "lanczos"

    def _solver(self, state: State) -> KKTSolver:
        if state.lanczos:
            return LanczosSolver(state.lanczos)
        if self.preconditioner == "none":
            return CondensedSolver()
        if not offers_matrices(state.at.point.plain):
            raise ProblemError(
                "The preconditioner 'kkt' needs all first and second partial derivatives as "
                "matrices. Use 'lanczos', which needs only products."
            )
        return FullSpaceSolver(state.at.point)
