"""A limited-memory quasi-Newton method with a line search, for problems with bounds alone."""

from collections.abc import Generator
from dataclasses import dataclass, field
from numbers import Integral
from typing import ClassVar

from pdeopt.core.method import Iterate, Method, Stalled
from pdeopt.core.model import Model
from pdeopt.core.options import require_one_of, require_positive
from pdeopt.core.point import Point
from pdeopt.ingredients.descent.merit import Merit, Quadratic
from pdeopt.ingredients.descent.rules import StagnationTest
from pdeopt.ingredients.descent.saddle import SaddleGuard, SaddleState
from pdeopt.ingredients.descent.subproblem import LinMore, SubproblemState
from pdeopt.ingredients.descent.wolfe import strong_wolfe
from pdeopt.ingredients.quasi_newton import FORMULAS, LimitedMemory, SecantPairs

_FORCING = 1e-3


@dataclass
class State:
    """What one line search leaves to the next."""

    at: Merit
    hessian: SecantPairs
    step_length: float = 0.0
    subproblem: SubproblemState = field(default_factory=SubproblemState)
    stagnation: StagnationTest = field(default_factory=StagnationTest)
    saddle: SaddleState = field(default_factory=SaddleState)


@dataclass(frozen=True, kw_only=True)
class Lbfgs(Method[State]):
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
        require_one_of(self, "hessian", *FORMULAS)
        require_positive(self, "memory", Integral)

    def refusal(self, model: Model) -> str | None:
        """It takes no constraints."""
        if count := model.limits.limited_count:
            return f"it takes bounds alone, and this problem has constraints ({count:,} in all)"
        return None

    def first_state(self, point: Point) -> State:
        """The first Hessian is the multiple of the inner product that gives a step of length 1."""
        at = Merit(point)
        return State(at, SecantPairs(scale=at.stationarity or 1.0))

    def iterates(self, state: State, tol: float) -> Generator[Iterate]:
        """One line search at a time."""
        model = state.at.point.model
        metric, solver = model.bounds.metric, LinMore(model, state.subproblem)
        hessian = FORMULAS[self.hessian](metric, self.memory, state.hessian)
        guard = SaddleGuard(solver, tol, state.saddle)
        while True:
            at, length = state.at, state.step_length
            lower = guard.escape_saddle(at)
            details = {"step": length}
            yield Iterate(at.point, at.lagrangian.multipliers, lower is None, details=details)

            state.stagnation.check(at)
            # The radius is there for SR1, whose model may have no minimum.
            radius = 10 * length if length and self.hessian == "lsr1" else 10.0
            after = lower or _search(at, hessian, solver, radius)
            step = after.point.x - at.point.x
            hessian.update(step, after.derivative - at.derivative)
            state.at, state.step_length = after, metric.norm(step)


def _search(at: Merit, hessian: LimitedMemory, solver: LinMore, radius: float) -> Merit:
    """Search along the model's step. If its pairs have misled it, try once more without them."""
    for _ in range(2):
        model = Quadratic(at.layout, at.derivative, hessian.__matmul__)
        found = strong_wolfe(at, solver.solve(model, at.step_bounds, radius, _FORCING).step)
        if found.merit and found.length > 0:
            return found.merit
        hessian.forget()
    raise Stalled("the line search finds no lower value")
