"""When a shape run is done with a mesh, although that is not worn.

Each mesh has only its own smooth changes to offer, and the next has others. So the run makes rounds
on rough meshes, which are cheap, as long as they pay. It then settles on a fine one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pdeopt.core.method import Stalled
from pdeopt.driver.convergence import Design
from pdeopt.driver.result import Record

ROUND_TOL = 1e-3  # A round ends at this decrement,
_PAYS = 3e-3  # and earns another if it has gained this share of the objective,
_INFEASIBLE = 0.05  # or has removed a tenth of a violation that is larger than this.
_PATIENCE = 12  # The steps on one mesh in which the residuals must fall by a tenth.


@dataclass
class Rounds:
    """How far a run has come.

    Attributes:
        mesh: The number of the present mesh.
        is_final: Whether the rounds are over.
        objective: That at the end of the last round, if there has been one.
        infeasibility: Likewise.
    """

    mesh: int = 1
    is_final: bool = False
    objective: float | None = None
    infeasibility: float = 0.0

    def end_with(self, design: Design, unit: float, *, is_idle: bool) -> bool:
        """Say whether a design is the last of its round, and if so whether that was the last.

        Raises:
            Stalled: If the fine mesh brings no progress.
        """
        infeasibility = design.residuals.infeasibility
        if self.is_final and is_idle:
            raise Stalled(_cause(infeasibility))
        if self.is_final or not (is_idle or design.residuals.decrement <= ROUND_TOL):
            return False
        if self.objective is not None:
            has_paid = self.objective - design.objective > _PAYS * unit
            has_mended = self.infeasibility > max(infeasibility / 0.9, _INFEASIBLE)
            self.is_final = not (has_paid or has_mended)
        self.objective, self.infeasibility = design.objective, infeasibility
        return True

    def is_idle(self, history: Sequence[Record]) -> bool:
        """Whether the residuals on this mesh have stopped falling."""
        own = [each for each in history if each.details["mesh"] == self.mesh]
        errors = [max(each.optimality, each.infeasibility) for each in own]
        return len(own) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * min(errors[:-_PATIENCE])


def _cause(infeasibility: float) -> str:
    if infeasibility > ROUND_TOL:
        return (
            "no smooth change of the boundary meets the constraints. Relax those that have the "
            "largest multipliers, and leave the stress at a fixed corner out of their `region`"
        )
    return "the residuals no longer fall. If they are small, tol asks for more than the mesh allows"
