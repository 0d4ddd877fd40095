"""The four linear systems of a step, each with the stopping condition that Ridzal gives it."""

from collections.abc import Callable
from dataclasses import dataclass

from pdeopt.linalg.layout import Array
from pdeopt.methods.sqp.augmented import AugmentedSystem, Solution

FINEST = 1e-14  # No tolerance below this is asked for.
_GRADIENT_ERROR = 1.0  # The slides' ξ_grad: no multiplier leaves a larger error than this.


@dataclass
class Solves:
    """Solves as roughly as convergence allows. Collective.

    Attributes:
        tolerance: The nominal ξ.
        is_adaptive: If False, every solve stops at the relative residual ξ instead.
    """

    tolerance: float
    is_adaptive: bool

    def tighten(self) -> bool:
        """Cut ξ tenfold for the rest of the run, and say whether that was possible."""
        if not self.is_adaptive or self.tolerance < FINEST:
            return False
        self.tolerance /= 10
        return True

    def minimum_norm_step(self, system: AugmentedSystem, defect: Array) -> Array:
        """System 1: the shortest step that removes a defect."""
        return system.solve(None, -defect, tolerance=self.tolerance).step

    def projection(self, system: AugmentedSystem, residual: Array) -> tuple[Array, Array]:
        """System 2: a residual's projection, and the residual without its normal part.

        The error is held against the projection, which may be far shorter than the residual.
        """
        solution = self._solve(
            system,
            system.steps.riesz(residual),
            lambda projection: self.tolerance * system.steps.norm(projection),
        )
        return solution.step, residual - system.steps @ solution.normal_part

    def restored(
        self, system: AugmentedSystem, normal: Array, rough: Array, radius: float, accuracy: float
    ) -> Array:
        """System 3: a tangential step, moved back into the null space."""
        if not self.is_adaptive:
            return rough + self.minimum_norm_step(system, system.jacobian(rough))
        norm = system.steps.norm
        allowed = min(radius**2, accuracy * norm(rough))

        def bound(change: Array) -> float:
            return min(allowed, radius * norm(normal + rough + change))

        defect = system.jacobian(rough)
        if system.defects.norm(defect) <= bound(0 * rough):
            return rough
        return rough + system.solve(None, -defect, bound=bound).step

    def multiplier_change(self, system: AugmentedSystem, gradient: Array) -> Array:
        """System 4: the change of y that leaves the least of a gradient."""
        return self._solve(system, -system.steps.riesz(gradient), lambda _: _GRADIENT_ERROR).y

    def _solve(
        self, system: AugmentedSystem, first: Array, bound: Callable[[Array], float]
    ) -> Solution:
        return system.solve(
            first, None, tolerance=self.tolerance, bound=bound if self.is_adaptive else None
        )
