"""How far ν falls at a predictor step."""

from dataclasses import dataclass

from pdeopt.methods.homotopy.path import PrimalDual


@dataclass
class PredictorLength:
    """Lengthens the predictor while it needs no corrector, and shortens it when it needs many.

    Attributes:
        ratio: The share to which ν falls.
        steps: The Newton steps since it last fell.
    """

    ratio: float = 0.2
    steps: int = 0

    def next_nu(self, nu: float, at: PrimalDual, tol: float) -> float:
        """The value for the next predictor, once the path is reached at this one."""
        if self.steps == 1:
            self.ratio = max(self.ratio**1.5, 1e-3)
        elif self.steps > 3:
            self.ratio = min(self.ratio**0.5, 0.5)
        self.steps = 0
        # The end is superlinear, unless the multipliers are still growing or tol is long passed.
        least = 0.2 * nu if at.infeasibility > 10 * nu else min(0.2 * nu, 1e-3 * tol)
        return max(min(self.ratio * nu, nu**1.5), least)
