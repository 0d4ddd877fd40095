"""Follow the zeros of the homotopy map down to ν = 0."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar, Literal

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.core.method import Iterate, Method, Stalled
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.ingredients.filter import Filter
from pdeopt.ingredients.kkt.full_space import FullSpaceSolver, offers_matrices
from pdeopt.ingredients.kkt.lanczos import CondensedSolver, LanczosSolver
from pdeopt.ingredients.kkt.reduced import KKTSolver
from pdeopt.methods.homotopy.line_search import LineSearch, Step
from pdeopt.methods.homotopy.newton import NewtonSystem
from pdeopt.methods.homotopy.path import HomotopyMap, Position

_NEIGHBOURHOOD = 10.0  # A position is on the path if the map's residual is at most this times ν.
_LONG_STEP = 0.9
_SMALLEST_NU = 1e-24
_POSITION, _PATH = ("slacks:c", "y:c", "z:xc"), ("nu", "give", "x0:x", "y0:c")


@dataclass(frozen=True, kw_only=True)
class Homotopy(Method):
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
        self._require_one_of("preconditioner", "auto", "kkt", "lanczos", "none")
        self._require_positive("rank", Integral)
        self._require_positive("initial_nu")

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """One Newton step at a time: a predictor if ν has just fallen, or else a corrector."""
        barrier, solver = Barrier(start.model.bounds, start.model.limits), self._solver(start)
        damper, pace = memory.keeps("damper", _Damper(solver)), memory.keeps("pace", _Pace(tol))
        history = memory.keeps("filter", Filter())
        memory.keeps("solver", solver)
        if memory.is_resumed:
            at = Position(start, *map(memory.recall, _POSITION))
            path, fence = HomotopyMap(barrier, *map(memory.recall, _PATH)), memory.recall("fence")
        else:
            at = _first_position(start, barrier, self.initial_nu)
            give, fence = 0.1 * max(1.0, at.distance), max(10.0, 2 * at.distance)
            path = HomotopyMap(barrier, self.initial_nu, give, at.point.x, at.y)

        may_be_final, details = False, dict[str, float]()
        while True:
            values = at.slacks, at.y, at.z, path.nu, path.give, path.x0, path.y0, fence
            memory.note(dict(zip((*_POSITION, *_PATH, "fence"), values, strict=True)))
            yield Iterate(at.point, at.lagrangian.multipliers, may_be_final, details=details)

            if path.nu < _SMALLEST_NU:
                raise Stalled("the path has ended within rounding error")
            system = damper.convex_system(path, at)
            direction, is_convex = system.descent()
            step = LineSearch(system, direction, history, fence).run()
            at, pace.steps = step.position, pace.steps + 1

            # A large ν makes any point look like a minimum.
            may_be_final = is_convex and path.nu <= 100 * tol
            details = {"nu": path.nu, "step": step.length, "damping": system.damping}
            if isinstance(solver, LanczosSolver):
                details["rank"] = solver.rank

            if step.met_fence:  # The objective falls faster outside than the penalty rises.
                path = replace(path, give=path.give / 10)
                history.clear()
            elif _is_on_path(path, step) or (is_convex and step.is_negligible):
                path = replace(path, nu=pace.next_nu(path.nu, at), x0=at.point.x, y0=at.y)
                history.clear()

    def _solver(self, start: Point) -> KKTSolver:
        choice = self.preconditioner
        if choice == "auto":
            is_factorable = start.model.may_factor and offers_matrices(start.plain)
            choice = "kkt" if is_factorable else "lanczos"
        if choice == "kkt" and not offers_matrices(start.plain):
            raise ProblemError(
                "The preconditioner 'kkt' needs all first and second partial derivatives as "
                "matrices. Use 'lanczos', which needs only products."
            )
        if choice == "kkt":
            return FullSpaceSolver(start)
        return LanczosSolver(self.rank) if choice == "lanczos" else CondensedSolver()


def _first_position(start: Point, barrier: Barrier, nu: float) -> Position:
    """The start, moved off its bounds. Slacks start inside their limits, feasible or not."""
    split, margin = barrier.layout.split, 0.1 * min(nu, 1.0) ** 0.5
    x, _ = split(barrier.pushed_inside(np.concatenate([start.x, start.constraints]), margin / 10))
    point = start.moved_to(x) if barrier.layout.any(x != start.x) else start
    _, slacks = split(barrier.pushed_inside(np.concatenate([x, point.constraints]), margin))
    z = nu * barrier.exists / barrier.distances(np.concatenate([x, slacks]))
    return Position(point, slacks, np.zeros_like(slacks), z)


def _is_on_path(path: HomotopyMap, step: Step) -> bool:
    return step.length >= _LONG_STEP and path.residual(step.position) <= _NEIGHBOURHOOD * path.nu


class _Pace:
    """Lengthens the predictor while it needs no corrector, and shortens it when it needs many."""

    lasting = "_ratio steps"

    def __init__(self, tol: float) -> None:
        self._tol, self._ratio, self.steps = tol, 0.2, 0

    def next_nu(self, nu: float, at: Position) -> float:
        if self.steps == 1:
            self._ratio = max(self._ratio**1.5, 1e-3)
        elif self.steps > 3:
            self._ratio = min(self._ratio**0.5, 0.5)
        self.steps = 0
        # The end is superlinear, unless the multipliers are still growing or tol is long passed.
        least = 0.2 * nu if at.distance > 10 * nu else min(0.2 * nu, 1e-3 * self._tol)
        return max(min(self._ratio * nu, nu**1.5), least)


class _Damper:
    """Finds a damping that makes the Newton system convex, in few factorizations.

    The path turns back where the Hessian stops being positive definite. Damping then lets the
    corrector descend to another branch, instead of tracing one made of saddle points.
    """

    lasting = "_last _easy_steps"

    def __init__(self, solver: KKTSolver) -> None:
        self._solver = solver
        self._last = 0.0  # The last damping that was needed.
        self._easy_steps = 2  # How many times in a row the first guess has been enough.

    def convex_system(self, path: HomotopyMap, at: Position) -> NewtonSystem:
        damping = 0.0 if self._easy_steps >= 2 else self._last / 3
        self._easy_steps += 1
        while not (system := NewtonSystem(path, at, self._solver, damping)).is_convex:
            if damping > 1e30:
                raise Stalled("the KKT matrix cannot be factored, however much it is damped")
            if damping:
                damping, self._easy_steps = 6 * damping, 0
            else:
                damping = max(self._last / 3, path.nu / 100) if self._last else max(1e-4, path.nu)
                self._easy_steps = 1
        self._last = damping or self._last
        return system
