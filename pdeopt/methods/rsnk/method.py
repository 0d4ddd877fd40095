"""The options of rsnk, and the choice of its step."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar

import numpy as np

from pdeopt.core.method import Iterate, Method
from pdeopt.core.point import Point, solving_state
from pdeopt.core.records import Memory
from pdeopt.ingredients.barrier.problem import Relaxation
from pdeopt.ingredients.multigrid import has_good_cycle
from pdeopt.methods.rsnk.couplings import Couplings
from pdeopt.methods.rsnk.eliminated import Eliminated
from pdeopt.methods.rsnk.preconditioner import Preconditioner
from pdeopt.methods.rsnk.steps import FlecsSteps
from pdeopt.methods.sqp import Sqp

_RECYCLED = {"gcrot": 500, "gmres": 0}


@dataclass(frozen=True, kw_only=True)
class Rsnk(Method):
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
        self._require_one_of("step", "flecs", "composite")
        self._require_positive("radius")
        self._require_positive("subspace", Integral)
        self._require_one_of("preconditioner", "idf", "none")
        self._require_one_of("nested", *_RECYCLED)
        self._require_flag("learn")

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """One accepted step at a time."""
        if self.step == "composite":
            reduced = Eliminated(start)
            for iterate in Sqp(radius=self.radius).iterates(
                Point(reduced, start.x, np.zeros(0)), tol, memory
            ):
                yield replace(iterate, point=reduced.at(iterate.point.x), estimate=None)
            return

        model, relaxation = start.model, Relaxation(start, tol, memory)
        slopes = model.coupling_slopes if self.preconditioner == "idf" else None
        with solving_state():
            uses_cycle = slopes is not None and has_good_cycle(start)
        couplings = Couplings(model, slopes, uses_cycle=uses_cycle, recycled=_RECYCLED[self.nested])
        learns = self.learn and self.preconditioner != "none"
        preconditioner = Preconditioner(model, couplings, learns=learns)
        steps = FlecsSteps(relaxation, preconditioner, radius=self.radius, subspace=self.subspace)
        yield from steps.iterates(memory)
