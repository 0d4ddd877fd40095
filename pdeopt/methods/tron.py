"""Newton's method in a trust region, for problems with bounds and at most one constraint."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

from pdeopt.core.method import Iterate
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.ingredients.descent.constrained import merit_at
from pdeopt.ingredients.descent.options import NewtonMethod
from pdeopt.ingredients.descent.saddle import SaddleGuard


@dataclass(frozen=True, kw_only=True)
class Tron(NewtonMethod):
    """The method of Lin and Moré, from Hessian products. Without bounds it is Newton-CG.

    See "Newton's method for large bound-constrained optimization problems", and docs/tron.md.
    """

    name: ClassVar[str] = "tron"

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """One accepted trust-region step at a time."""
        solver = self._solver(start.model)
        at, region = merit_at(start), memory.keeps("region", self._trust_region(solver))
        guard = memory.keeps("guard", SaddleGuard(solver, tol))
        while True:
            solver.preconditioner.follow(at.point)
            lower = guard.way_down(at)
            details = {"radius": region.radius}
            yield Iterate(at.point, at.lagrangian.multipliers, lower is None, details=details)
            at = lower or region.step(at, self._local_model(at))
