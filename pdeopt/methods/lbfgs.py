"""A limited-memory quasi-Newton method with a line search, for problems with bounds alone."""

from collections.abc import Generator
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

from pdeopt.core.method import Iterate, Method, Stalled
from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.ingredients.descent.merit import Merit, Quadratic
from pdeopt.ingredients.descent.rules import Progress
from pdeopt.ingredients.descent.saddle import SaddleGuard
from pdeopt.ingredients.descent.subproblem import LinMore
from pdeopt.ingredients.descent.wolfe import strong_wolfe
from pdeopt.linalg.quasi_newton import FORMULAS, LimitedMemory

_FORCING = 1e-3


@dataclass(frozen=True, kw_only=True)
class Lbfgs(Method):
    """Minimises a quasi-Newton model within the bounds, and searches towards that minimiser.

    See docs/lbfgs.md.

    Attributes:
        hessian: The update formula, "lbfgs" or "lsr1".
        memory: How many secant pairs to keep.
    """

    name: ClassVar[str] = "lbfgs"
    max_iterations: ClassVar[int] = 5000
    hessian: str = "lbfgs"
    memory: int = 10

    def __post_init__(self) -> None:
        self._require_one_of("hessian", *FORMULAS)
        self._require_positive("memory", Integral)

    def refusal(self, model: Model) -> str | None:
        """It takes no constraints."""
        if count := model.limits.limited_count:
            return f"it takes bounds alone, and this problem has constraints ({count:,} in all)"
        return None

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """One line search at a time."""
        at, metric, solver = Merit(start), start.model.bounds.metric, LinMore(start.model)
        hessian = FORMULAS[self.hessian](metric, self.memory, scale=at.stationarity or 1.0)
        guard, progress, moved = SaddleGuard(solver, tol), Progress(), memory.recall("moved", 0.0)
        owners = {"solver": solver, self.hessian: hessian, "guard": guard, "progress": progress}
        for name, owner in owners.items():
            memory.keeps(name, owner)
        while True:
            lower = guard.way_down(at)
            details = {"step": moved}
            memory.note({"moved": moved})
            yield Iterate(at.point, at.lagrangian.multipliers, lower is None, details=details)

            progress.require(at)
            # The radius is there for SR1, whose model may have no minimum.
            radius = 10 * moved if moved and self.hessian == "lsr1" else 10.0
            before, at = at, lower or _search(at, hessian, solver, radius)
            step = at.point.x - before.point.x
            hessian.update(step, at.derivative - before.derivative)
            moved = metric.norm(step)


def _search(at: Merit, hessian: LimitedMemory, solver: LinMore, radius: float) -> Merit:
    """Search along the model's step. If its pairs have misled it, try once more without them."""
    for _ in range(2):
        model = Quadratic(at.layout, at.derivative, hessian.__matmul__)
        found = strong_wolfe(at, solver.solve(model, at.room, radius, _FORCING).step)
        if found.merit and found.length > 0:
            return found.merit
        hessian.forget()
    raise Stalled("the line search finds no lower value")
