"""The options of rsnk, and the choice of its step."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar, cast

import numpy as np

from pdeopt.core.abilities.constraints import CouplingVariables
from pdeopt.core.method import Iterate, Method
from pdeopt.core.model import Model
from pdeopt.core.options import require_flag, require_one_of, require_positive
from pdeopt.core.point import Point, solving_state
from pdeopt.ingredients.barrier.terms import BarrierState, moved_inside
from pdeopt.ingredients.multigrid import has_good_cycle
from pdeopt.linalg.layout import Array
from pdeopt.methods.rsnk.couplings import Couplings
from pdeopt.methods.rsnk.design import DenseHessian, LearntState
from pdeopt.methods.rsnk.preconditioner import MOST_VARIABLES, Preconditioner
from pdeopt.methods.rsnk.reduced_space import ReducedSpaceModel
from pdeopt.methods.rsnk.step import RsnkIteration, State
from pdeopt.methods.sqp import Sqp
from pdeopt.methods.sqp.step import State as SqpState

_RECYCLED = {"gcrot": 500, "gmres": 0}


@dataclass(frozen=True, kw_only=True)
class Rsnk(Method[State | SqpState]):
    """Dener's reduced-space inexact Newton-Krylov method. See docs/rsnk.md.

    Attributes:
        step: "flecs", or "composite" for the step of sqp in the reduced space.
        radius: The first radius, as a share of the control's typical size.
        subspace: The most iterations of FLECS for one step.
        preconditioner: "idf", which acts if the problem has coupling variables, or "none".
        nested: The solver within that preconditioner: "gcrot" or "gmres".
        learn: Whether to precondition few design variables with the products of earlier steps.
    """

    name: ClassVar[str] = "rsnk"
    step: str = "flecs"
    radius: float = 1.0
    subspace: int = 200
    preconditioner: str = "idf"
    nested: str = "gcrot"
    learn: bool = True

    def __post_init__(self) -> None:
        require_one_of(self, "step", "flecs", "composite")
        require_positive(self, "radius")
        require_positive(self, "subspace", Integral)
        require_one_of(self, "preconditioner", "idf", "none")
        require_one_of(self, "nested", *_RECYCLED)
        require_flag(self, "learn")

    def first_point(self, start: Point) -> Point:
        """The start, moved off its bounds, with the state there."""
        inside, bounds = moved_inside(start), start.model.bounds
        has_bounds = bounds.layout.any(bounds.is_limited & bounds.is_free)
        must_solve = has_bounds if self.step == "flecs" else inside is not start
        return inside.moved_to(inside.x) if must_solve else inside

    def first_state(self, point: Point) -> State | SqpState:
        """The multipliers start at zero."""
        if self.step == "composite":
            reduced = Point(ReducedSpaceModel(point), point.x, np.zeros(0))
            return Sqp(radius=self.radius).first_state(reduced)
        return State(
            point=point,
            multipliers=np.zeros_like(point.constraints),
            barriers=BarrierState.at(point),
            radius=self.radius,
            learnt=self._nothing_learnt(point.model),
        )

    def iterates(self, state: State | SqpState, tol: float) -> Generator[Iterate]:
        """One accepted step at a time."""
        model = state.point.model
        if isinstance(state, SqpState):
            for iterate in Sqp().iterates(state, tol):
                point = cast(ReducedSpaceModel, model).at(iterate.point.x)
                yield replace(iterate, point=point, estimate=None)
            return

        slopes = self._coupling_slopes(model)
        with solving_state():
            uses_cycle = slopes is not None and has_good_cycle(state.point)
        couplings = Couplings(model, slopes, uses_cycle=uses_cycle, recycled=_RECYCLED[self.nested])
        preconditioner = Preconditioner(model, couplings, state.learnt)
        yield from RsnkIteration(state, tol, preconditioner, self.subspace).iterates()

    def _coupling_slopes(self, model: Model) -> Array | None:
        """Those of the variables that the preconditioner is to eliminate."""
        variables = CouplingVariables.of(model)
        return variables.slopes if variables and self.preconditioner == "idf" else None

    def _nothing_learnt(self, model: Model) -> LearntState | None:
        if not self.learn or self.preconditioner == "none":
            return None
        controls, slopes = model.bounds.layout, self._coupling_slopes(model)
        hessian = DenseHessian(controls, controls.owned - (0 if slopes is None else len(slopes)))
        return LearntState(hessian) if hessian.layout.size <= MOST_VARIABLES else None
