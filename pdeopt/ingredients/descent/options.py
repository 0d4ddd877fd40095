"""The options and the refusal that the descent methods have in common."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral

from pdeopt.core.equations import Kind
from pdeopt.core.method import Method
from pdeopt.core.model import Model
from pdeopt.ingredients.descent.merit import LocalModel, Merit
from pdeopt.ingredients.descent.spectral import Spectral
from pdeopt.ingredients.descent.subproblem import LinMore, MoreToraldo, SubproblemSolver
from pdeopt.ingredients.descent.trust_region import TrustRegion

SOLVERS: dict[str, type[SubproblemSolver]] = {
    "tron": LinMore,
    "more-toraldo": MoreToraldo,
    "spectral": Spectral,
}


@dataclass(frozen=True, kw_only=True)
class TrustRegionMethod(Method):
    """A method whose steps come from a trust region within the bounds.

    Attributes:
        inner: The subproblem solver: "auto", "tron", "more-toraldo" or "spectral".
        radius: The first radius, as a share of the control's typical size.
        nonmonotone: How many steps may pass without a new least value. 0 makes every step descend.
        backtracking: Whether to search along a rejected step before solving for another.
    """

    inner: str = "auto"
    radius: float = 1.0
    nonmonotone: int = 0
    backtracking: bool = True

    def __post_init__(self) -> None:
        self._require_one_of("inner", "auto", *SOLVERS)
        self._require_positive("radius")
        is_count = isinstance(self.nonmonotone, Integral) and self.nonmonotone >= 0
        self._require(is_count, "nonmonotone", "a whole number >= 0")
        self._require_flag("backtracking")

    def _solver(self, model: Model) -> SubproblemSolver:
        return SOLVERS["tron" if self.inner == "auto" else self.inner](model)

    def _trust_region(self, solver: SubproblemSolver) -> TrustRegion:
        return TrustRegion(
            solver, radius=self.radius, nonmonotone=self.nonmonotone, backtracking=self.backtracking
        )


@dataclass(frozen=True, kw_only=True)
class NewtonMethod(TrustRegionMethod):
    """A trust-region method on the objective itself, which projects onto one scalar constraint.

    Attributes:
        hessian: "exact", or "linear" for the second derivative with the PDE's solution held fixed.
    """

    hessian: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of("hessian", "exact", "linear")

    def refusal(self, model: Model) -> str | None:
        """It takes one constraint at most."""
        count = model.limits.limited_count
        if count > 1:
            return f"it takes bounds and one scalar constraint, and this problem has {count:,}"
        if count and self.inner not in ("auto", "spectral"):
            return f"inner='{self.inner}' takes bounds alone, and this problem has a constraint"
        return None

    def _solver(self, model: Model) -> SubproblemSolver:
        return Spectral(model) if model.limits.limited_count else super()._solver(model)

    def _local_model(self, at: Merit) -> LocalModel:
        if self.hessian == "exact":
            return at.newton_model()
        point = at.point
        blocks = [
            equation.block(point.x, point.u)
            if equation.kind is Kind.EXPLICIT
            else equation.diagonal(point.x, point.u).held_still()
            for equation in point.model.equations()
        ]
        return at.quadratic(partial(at.lagrangian.hessian, by=point.sensitivity.through(blocks)))
