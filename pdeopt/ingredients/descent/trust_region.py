"""The trust-region iteration on a merit function within bounds."""

import numpy as np

from pdeopt.core.method import Stalled
from pdeopt.ingredients.descent.merit import LocalModel, Merit, Prediction
from pdeopt.ingredients.descent.rules import Acceptance, Progress
from pdeopt.ingredients.descent.subproblem import SubproblemSolver
from pdeopt.ingredients.radius import ACCEPTABLE, next_radius
from pdeopt.linalg.layout import EPSILON

FEW = 30  # With so few controls, a rough solve saves too little to be worth a poorer step.
_BACKTRACKS = 5


class TrustRegion:
    """Takes one accepted step after another. Collective.

    Args:
        solver: For the subproblems.
        radius: The first radius.
        nonmonotone: The memory of the acceptance test.
        backtracking: Whether to search along a rejected step before solving for another. See
            Nocedal and Yuan, "Combining trust region and line search techniques".

    Attributes:
        ratio: The share of its predicted decrease that the last trial achieved.
    """

    lasting = "radius ratio _has_moved _solver _acceptance _progress"

    def __init__(
        self, solver: SubproblemSolver, *, radius: float, nonmonotone: int, backtracking: bool
    ) -> None:
        self.radius, self.ratio = radius, 1.0
        self._has_moved = True
        self._solver, self._nonmonotone, self._backtracking = solver, nonmonotone, backtracking
        self._acceptance, self._progress = Acceptance(nonmonotone), Progress()

    def restart(self, least_radius: float) -> None:
        """Forget the values so far, because the merit function has changed."""
        self.radius = max(self.radius, least_radius)
        self._acceptance, self._progress = Acceptance(self._nonmonotone), Progress()

    def step[M: Merit](self, at: M, model: LocalModel) -> M:
        """The next iterate.

        Raises:
            Stalled: If rounding or a wrong derivative leaves no step to take.
        """
        while (trial := self.attempt(at, model)) is None:
            pass
        return trial

    def attempt[M: Merit](self, at: M, model: LocalModel) -> M | None:
        """The next iterate, or None and a smaller radius."""
        if self._has_moved:
            self._progress.require(at)
        trial = self._trial(at, model)
        self._has_moved = trial is not None
        return trial

    def _trial[M: Merit](self, at: M, model: LocalModel) -> M | None:
        repair = self._solver.length(at.repair)
        if self.radius <= max(EPSILON, 2 * repair):
            return self._last_resort(at)
        proposal = self._solver.solve(model, at.room, self.radius, forcing(at))
        length, predicted = self._solver.length(proposal.step), -proposal.change
        if not predicted > 0 or length <= 1.1 * repair:
            return self._last_resort(at)
        trial = at.after(proposal.step)
        actual = -np.inf if trial is None else -at.change_to(trial)
        self.ratio = self._acceptance.ratio(actual, predicted)
        if trial and self.ratio >= ACCEPTABLE and trial.is_differentiable:
            self._acceptance.accept(actual, predicted)
            self.radius = next_radius(self.radius, length, self.ratio)
            return trial
        if (
            self._backtracking
            and not repair
            and (shorter := self._backtrack(at, proposal, -actual))
        ):
            return shorter
        self.radius = next_radius(self.radius, min(length, self.radius), -np.inf)
        return None

    def _last_resort[M: Merit](self, at: M) -> M:
        if repaired := at.repaired():
            self._progress = Progress() if at.residuals.infeasibility > 1e-3 else self._progress
            return repaired
        raise Stalled("no step within the trust region lowers the value")

    def _backtrack[M: Merit](self, at: M, rejected: Prediction, change: float) -> M | None:
        """Armijo's search along a rejected step. The radius becomes the length that it finds."""
        step = rejected.step
        for _ in range(_BACKTRACKS):
            slope = at.layout.dot(at.derivative, step)
            if slope >= 0 or change <= slope:
                break
            share = float(np.clip(slope / (2 * (slope - change)), 0.25, 2 / 3))
            step = share * step
            trial = at.after(step)
            change = np.inf if trial is None else at.change_to(trial)
            if trial and change <= ACCEPTABLE * share * slope and trial.is_differentiable:
                self._acceptance.accept(-change, -change)
                self.radius = self._solver.length(step)
                return trial
        return None


def forcing(at: Merit) -> float:
    """The accuracy to ask of a subproblem. It grows with the iterate's, for a superlinear end."""
    if at.layout.size <= FEW:
        return 1e-6
    return float(np.clip(np.sqrt(at.stationarity), 0.01, 0.1))
