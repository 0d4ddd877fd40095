"""The trust-region iteration, and when it turns to the full model."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import ClassVar, cast

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.core.scaled import ScaledModel
from pdeopt.ingredients.descent.constrained import merit_at
from pdeopt.ingredients.descent.merit import LocalModel, Merit
from pdeopt.ingredients.descent.options import NewtonMethod
from pdeopt.ingredients.descent.saddle import SaddleGuard
from pdeopt.ingredients.descent.subproblem import SubproblemSolver
from pdeopt.ingredients.descent.trust_region import TrustRegion
from pdeopt.methods.rom.model import ReducedModel
from pdeopt.methods.rom.projection import Policy
from pdeopt.methods.rom.rules import RULES, PaperRule


@dataclass(frozen=True, kw_only=True)
class Rom(NewtonMethod):
    """A trust region on a POD-Galerkin model that is built, and corrected, during the run.

    The idea is Aguiló's, but the default rule is not his algorithm. See docs/rom.md.

    Attributes:
        snapshots: How many full solutions come before the first reduced one.
        energy: The share of the snapshots' energy that the modes keep.
        rule: What keeps the reduced model true: "residual", or "paper" for the ratio test alone.
    """

    name: ClassVar[str] = "rom"
    nonmonotone: int = 5
    backtracking: bool = False
    snapshots: int = 5
    energy: float = 1 - 1e-10
    rule: str = "residual"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("snapshots", Integral)
        self._require(isinstance(self.energy, Real) and 0 < self.energy <= 1, "energy", "in (0, 1]")
        self._require_one_of("rule", *RULES)

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """Points of the full model, with steps on the reduced one between them."""
        policy = Policy(self.snapshots, self.energy, None)
        rule = memory.keeps(self.rule, RULES[self.rule](policy))
        model = memory.keeps("model", ReducedModel(cast(ScaledModel, start.model), policy))
        solver = self._solver(model)
        region = memory.keeps("region", self._trust_region(solver))
        guard = memory.keeps("guard", SaddleGuard(solver, tol))
        full, steps = merit_at(start), _ReducedSteps(model, rule, region, solver, tol)
        while True:
            lower = guard.way_down(full)
            details = {"radius": region.radius, "basis": 0}
            yield Iterate(full.point, full.lagrangian.multipliers, lower is None, details=details)
            anchor = merit_at(model.anchored(lower or full))
            at = yield from steps.iterates(anchor, self._local_model)
            full = merit_at(Point.solve(model.full, at.point.x, at.point.u))

    def _local_model(self, at: Merit) -> LocalModel:
        if self.hessian == "linear":
            return super()._local_model(at)
        point = at.point
        blocks = cast(ReducedModel, point.model).rough_blocks(point.x, point.u)
        return at.quadratic(partial(at.lagrangian.hessian, by=point.sensitivity.through(blocks)))


class _ReducedSteps:
    """The trust-region steps between two points of the full model. Collective."""

    def __init__(
        self,
        model: ReducedModel,
        rule: PaperRule,
        region: TrustRegion,
        solver: SubproblemSolver,
        tol: float,
    ) -> None:
        self._model, self._rule, self._region, self._solver = model, rule, region, solver
        self._goal = tol

    def iterates(
        self, anchor: Merit, local_model: Callable[[Merit], LocalModel]
    ) -> Generator[Iterate, None, Merit]:
        """The accepted points. Returns the one at which the full model is due."""
        rule, region, at = self._rule, self._region, anchor
        rule.accept(at)
        while True:
            try:
                trial = region.attempt(at, local_model(at))
            except Stalled:
                if anchor.value - at.value <= at.noise:  # Another snapshot would not help.
                    raise
                region.restart(self._solver.length(at.point.x - anchor.point.x))
                return at
            at = rule.accept(trial) if trial else rule.reject(at)
            if at.point.x is anchor.point.x:
                continue
            if trial and at.residuals.meet(self._goal):
                # Should the full model disagree, the next check waits for clear progress.
                self._goal = at.residuals.error / 10
                return at
            if rule.wants_snapshot(self._model, region.ratio):
                return at
            if trial:
                details = {"radius": region.radius, "basis": self._model.size}
                yield Iterate(at.point, at.lagrangian.multipliers, False, at.residuals, details)
