"""The predictor-corrector step along the zeros of the homotopy map."""

from dataclasses import dataclass, field

from pdeopt.core.method import Iterate, Stalled
from pdeopt.core.records import ConstraintVector, ControlVector
from pdeopt.ingredients.barrier.logarithmic import Barrier
from pdeopt.ingredients.filter import Filter
from pdeopt.ingredients.kkt.lanczos import LanczosState
from pdeopt.ingredients.kkt.reduced import KKTSolver
from pdeopt.methods.homotopy.inertia import InertiaCorrection
from pdeopt.methods.homotopy.line_search import LineSearch
from pdeopt.methods.homotopy.path import HomotopyMap, PrimalDual
from pdeopt.methods.homotopy.predictor import PredictorLength

_NEIGHBOURHOOD = 10.0  # A point is on the path if the map's residual is at most this times ν.
_LONG_STEP = 0.9
_SMALLEST_NU = 1e-24


@dataclass
class State:
    """What one Newton step leaves to the next.

    Attributes:
        at: The unknowns of the map, which correspond to Meng's q.
        nu: The map's parameter, which corresponds to his μ / (1 − μ).
        elasticity: The ratio ε / ν, by which the constraints yield.
        x0: The anchor of the control: the last point that was reached on the path.
        y0: That of the multipliers.
        max_violation: No step may go beyond it.
        lanczos: None unless that is the preconditioner.
    """

    at: PrimalDual
    nu: float
    elasticity: float
    x0: ControlVector
    y0: ConstraintVector
    max_violation: float
    lanczos: LanczosState | None
    filter: Filter = field(default_factory=Filter)
    predictor: PredictorLength = field(default_factory=PredictorLength)
    inertia: InertiaCorrection = field(default_factory=InertiaCorrection)


def step(state: State, barrier: Barrier, solver: KKTSolver, tol: float) -> Iterate:
    """One Newton step on H(q, ν) = 0: a predictor if ν has just fallen, or else a corrector.

    The corrector is that of Meng's Algorithm 1, lines 8 to 14, but H is the map of `path.py`. Where
    he steps along the tangent, the predictor here is Newton's step towards the zero at the lower ν.
    The damping, the line search and the moving anchor are not his. Collective.
    """
    if state.nu < _SMALLEST_NU:
        raise Stalled("the path has ended within rounding error")
    path = HomotopyMap(barrier, state.nu, state.elasticity, state.x0, state.y0)

    # Solve ∇H Δq = −H by preconditioned FGMRES, damped until it is the system of a minimum.
    system = state.inertia.convex_system(path, state.at, solver)
    direction, is_convex = system.descent()  # With Mehrotra's term, or off a saddle point.
    taken = LineSearch(system, direction, state.filter, state.max_violation).run()
    state.at = at = taken.position
    state.predictor.steps += 1

    if taken.met_max_violation:
        # A longer trial strayed too far outside the limits: make them stiffer.
        state.elasticity /= 10
        state.filter.clear()
    elif (taken.length >= _LONG_STEP and path.residual(at) <= _NEIGHBOURHOOD * path.nu) or (
        is_convex and taken.is_negligible
    ):
        # The corrector has reached the path: anchor the map here, and lower ν.
        state.x0, state.y0 = at.point.x, at.y
        state.nu = state.predictor.next_nu(path.nu, at, tol)
        state.filter.clear()

    details = {"nu": path.nu, "step": taken.length, "damping": system.damping}
    if state.lanczos:
        details["rank"] = state.lanczos.rank
    may_be_final = is_convex and path.nu <= 100 * tol  # A large ν makes any point look minimal.
    return Iterate(at.point, at.lagrangian.multipliers, may_be_final, details=details)
