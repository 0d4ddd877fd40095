"""How much a Newton system is damped."""

from dataclasses import dataclass

from pdeopt.core.method import Stalled
from pdeopt.ingredients.kkt.reduced import KKTSolver
from pdeopt.methods.homotopy.newton import NewtonSystem
from pdeopt.methods.homotopy.path import HomotopyMap, PrimalDual


@dataclass
class InertiaCorrection:
    """Finds a damping that makes the Newton system convex, in few factorizations.

    The path turns back where the Hessian stops being positive definite. Damping then lets the
    corrector descend to another branch, instead of tracing one made of saddle points.

    Attributes:
        damping: The last that was needed.
        easy_steps: How many times in a row the first guess has been enough.
    """

    damping: float = 0.0
    easy_steps: int = 2

    def convex_system(self, path: HomotopyMap, at: PrimalDual, solver: KKTSolver) -> NewtonSystem:
        """Newton's system, with as much damping as it needs. Collective."""
        last = self.damping
        damping = 0.0 if self.easy_steps >= 2 else last / 3
        self.easy_steps += 1
        while not (system := NewtonSystem(path, at, solver, damping)).is_convex:
            if damping > 1e30:
                raise Stalled("the KKT matrix cannot be factored, however much it is damped")
            if damping:
                damping, self.easy_steps = 6 * damping, 0
            else:
                damping = max(last / 3, path.nu / 100) if last else max(1e-4, path.nu)
                self.easy_steps = 1
        self.damping = damping or last
        return system
