"""When a shape run takes a new mesh.

Each mesh has only its own smooth changes to offer, and the next has others. So the run makes rounds
on rough meshes, which are cheap, as long as they pay. It then settles on fine ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pdeopt.driver.convergence import Design
from pdeopt.driver.result import Record
from pdeopt.shape.progress import FAR

ROUND_TOL = 1e-3  # A round ends at this decrement,
_ROUND_STEPS = 12  # or after so many steps,
_PAYS = 3e-3  # and earns another if it has gained this share of the objective.
_SPARE_MESHES = (
    2  # The fine ones that may wear out without paying. A corner never stops sharpening.
)
_PATIENCE = 12  # The steps on one mesh in which the residuals must fall by a tenth.


@dataclass
class Rounds:
    """How far a run has come.

    Attributes:
        mesh: The number of the present mesh.
        is_final: Whether the rounds are over, and the meshes fine.
        steps: Those of the present round.
        spare_meshes: How many more fine ones may fail to pay.
        objective: That at the end of the last round or fine mesh, if there has been one.
        infeasibility: Likewise.
    """

    mesh: int = 1
    is_final: bool = False
    steps: int = 0
    spare_meshes: int = _SPARE_MESHES
    objective: float | None = None
    infeasibility: float = 0.0

    @property
    def is_last(self) -> bool:
        """Whether no mesh is to follow."""
        return not self.spare_meshes

    def renews(self, design: Design, unit: float, *, is_idle: bool, is_worn: bool) -> bool:
        """Count the step from a design, and say whether a new mesh is to follow it."""
        self.steps += 1
        if self.is_final:
            if is_worn := is_worn and not self.is_last:
                self.spare_meshes -= not self._has_paid(design, unit)
            return is_worn
        if is_idle or design.residuals.decrement <= ROUND_TOL or self.steps >= _ROUND_STEPS:
            self.is_final, self.steps = not self._has_paid(design, unit), 0
            return True
        return is_worn

    def is_idle(self, history: Sequence[Record]) -> bool:
        """Whether the residuals on this mesh have stopped falling."""
        own = [each for each in history if each.details["mesh"] == self.mesh]
        errors = [max(each.optimality, each.infeasibility) for each in own]
        return len(own) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * min(errors[:-_PATIENCE])

    def _has_paid(self, design: Design, unit: float) -> bool:
        """Since this was last asked. The objective of a design far from feasible says nothing."""
        last, was_far = self.objective, self.infeasibility > FAR
        self.objective, self.infeasibility = design.objective, design.residuals.infeasibility
        return last is None or was_far or last - design.objective > _PAYS * unit
