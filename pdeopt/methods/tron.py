"""Newton's method in a trust region, for problems with bounds alone."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.methods.descent.merit import Merit
from pdeopt.methods.descent.options import TrustRegionMethod, refusal_of_constraints
from pdeopt.methods.descent.saddle import SaddleGuard
from pdeopt.methods.descent.subproblem import SOLVERS
from pdeopt.methods.method import Iterate


@dataclass(frozen=True, kw_only=True)
class Tron(TrustRegionMethod):
    """The method of Lin and Moré, from Hessian products. Without bounds it is Newton-CG.

    See "Newton's method for large bound-constrained optimization problems", and docs/tron.md.
    """

    name: ClassVar[str] = "tron"

    def refusal(self, model: Model) -> str | None:
        """It takes no constraints."""
        return refusal_of_constraints(model)

    def iterates(self, start: Point, tol: float) -> Generator[Iterate]:
        """One accepted trust-region step at a time."""
        solver = SOLVERS[self.inner](start.model)
        at, region, guard = Merit(start), self._trust_region(solver), SaddleGuard(solver, tol)
        while True:
            lower = guard.way_down(at)
            details = {"radius": region.radius}
            yield Iterate(at.point, at.lagrangian.multipliers, lower is None, details=details)
            at = lower or region.step(at, at.newton_model())
