"""Two ways to keep a reduced model true to the full one."""

from dataclasses import dataclass

from pdeopt.core.errors import StateSolveError
from pdeopt.ingredients.descent.constrained import merit_at
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.methods.rom.model import ReducedModel
from pdeopt.methods.rom.projection import Policy

LOOSEST = 3e-3  # Early steps choose among the local minima, so even they need a good gradient.
_UPDATE = -0.1  # The paper's v.


class PaperRule:
    """Algorithm 3: project, and take a snapshot when a step goes clearly uphill."""

    def accept(self, at: Merit) -> Merit:
        """Note a new iterate."""
        return at

    def reject(self, at: Merit) -> Merit:
        """The iterate from which to try again."""
        return at

    def wants_snapshot(self, model: ReducedModel, ratio: float) -> bool:
        """Whether to turn to the full model, after a trial with this ratio."""
        return model.is_sampling or ratio <= _UPDATE


@dataclass
class ResidualState:
    """The error that the reduced solves may leave, as a share of the optimality."""

    share: float = 0.3


class ResidualRule(PaperRule):
    """Keeps the error of state and adjoint below a share of the optimality. Collective.

    The gradient's error then vanishes with the gradient, which is what a trust region needs to
    converge. The share is learnt from the run.
    """

    def __init__(self, policy: Policy, state: ResidualState) -> None:
        self._policy, self._state, self._accuracy = policy, state, LOOSEST

    def accept(self, at: Merit) -> Merit:
        """Ask for the accuracy that suits a new iterate."""
        self._ask(min(LOOSEST, self._state.share * at.residuals.optimality))
        return at

    def reject(self, at: Merit) -> Merit:
        """Solve again, ten times as well. If that moves the gradient, the share was too large."""
        self._ask(self._accuracy / 10)
        try:
            refined = merit_at(at.point.moved_to(at.point.x))
            if abs(refined.stationarity - at.stationarity) > 0.1 * at.stationarity:
                self._state.share /= 10
        except StateSolveError:
            return at
        return self.accept(refined)

    def wants_snapshot(self, model: ReducedModel, ratio: float) -> bool:
        """Never: every corrected solution is one."""
        return False

    def _ask(self, accuracy: float) -> None:
        self._accuracy = self._policy.accuracy = accuracy
