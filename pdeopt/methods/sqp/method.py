"""The options of sqp, and its start."""

from collections.abc import Generator
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from pdeopt.core.method import Iterate, Method
from pdeopt.core.options import require, require_flag, require_positive
from pdeopt.core.point import Point
from pdeopt.ingredients.barrier.terms import BarrierState, moved_inside
from pdeopt.methods.sqp.inexact import Solves
from pdeopt.methods.sqp.step import SqpIteration, State


@dataclass(frozen=True, kw_only=True)
class Sqp(Method[State]):
    """Ridzal's matrix-free trust-region SQP, with the approximate Schur preconditioner.

    See docs/sqp.md.

    Attributes:
        linear_tol: The nominal tolerance of the linear solves.
        adaptive: Whether the method tightens that where it must. With False it solves the same
            four systems, each to that relative residual, for comparison.
        radius: The first radius, as a share of the control's typical size.
    """

    name: ClassVar[str] = "sqp"
    needs_state: ClassVar[bool] = False
    linear_tol: float = 1e-2
    adaptive: bool = True
    radius: float = 1.0

    def __post_init__(self) -> None:
        is_share = isinstance(self.linear_tol, Real) and 0 < self.linear_tol < 1
        require(self, "linear_tol", is_share, "between 0 and 1")
        require_flag(self, "adaptive")
        require_positive(self, "radius")

    def first_point(self, start: Point) -> Point:
        """The start, moved off its bounds. Its state need not follow."""
        return moved_inside(start)

    def first_state(self, point: Point) -> State:
        """All multipliers start at zero."""
        return State(
            point=point,
            adjoint=np.zeros_like(point.u),
            multipliers=np.zeros_like(point.constraints),
            barriers=BarrierState.at(point),
            radius=self.radius,
        )

    def iterates(self, state: State, tol: float) -> Generator[Iterate]:
        """One accepted composite step at a time."""
        return SqpIteration(state, tol, Solves(self.linear_tol, self.adaptive)).iterates()
