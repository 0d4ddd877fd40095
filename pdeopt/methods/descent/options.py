"""The options and the refusal that the descent methods have in common."""

from dataclasses import dataclass
from numbers import Integral

from pdeopt.core.model import Model
from pdeopt.methods.descent.subproblem import SOLVERS, SubproblemSolver
from pdeopt.methods.descent.trust_region import TrustRegion
from pdeopt.methods.method import Method


@dataclass(frozen=True, kw_only=True)
class TrustRegionMethod(Method):
    """A method whose steps come from a trust region within the bounds.

    Attributes:
        inner: The subproblem solver, "tron" or "more-toraldo".
        radius: The first radius, as a share of the control's typical size.
        nonmonotone: How many steps may pass without a new least value. 0 makes every step descend.
        backtracking: Whether to search along a rejected step before solving for another.
    """

    inner: str = "tron"
    radius: float = 1.0
    nonmonotone: int = 0
    backtracking: bool = True

    def __post_init__(self) -> None:
        self._require_one_of("inner", *SOLVERS)
        self._require_positive("radius")
        is_count = isinstance(self.nonmonotone, Integral) and self.nonmonotone >= 0
        self._require(is_count, "nonmonotone", "a whole number >= 0")
        self._require(isinstance(self.backtracking, bool), "backtracking", "True or False")

    def _trust_region(self, solver: SubproblemSolver) -> TrustRegion:
        return TrustRegion(
            solver, radius=self.radius, nonmonotone=self.nonmonotone, backtracking=self.backtracking
        )


def refusal_of_constraints(model: Model) -> str | None:
    """Why a method for bounds alone cannot take a problem, if it cannot."""
    if count := int(model.limits.layout.sum(model.limits.is_limited)):
        return f"it takes bounds alone, and this problem has constraints ({count:,} in all)"
    return None
