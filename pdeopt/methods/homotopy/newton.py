"""Newton's equations for the homotopy map, condensed to the control and the multipliers."""

from dataclasses import dataclass

import numpy as np

from pdeopt.ingredients.kkt.reduced import KKTSolver, ReducedKKT
from pdeopt.linalg.layout import Array
from pdeopt.methods.homotopy.path import HomotopyMap, PrimalDual

_SECOND_ORDER_TRIES = 2
_STANDSTILL = 1e-3  # A damped step this short may be heading for a saddle point.
_ESCAPE = 0.1  # The length of a step away from one.
_INVERSE_ITERATIONS = 12
_FLAT = 1e-8  # Curvature above minus this is rounding error.


@dataclass(frozen=True)
class Direction:
    """A change of (v, y, z), with the longest steps that keep distances and z positive."""

    dv: Array
    dy: Array
    dz: Array
    target: Array
    primal_reach: float
    dual_reach: float

    @property
    def reach(self) -> float:
        """The shorter of the two."""
        return min(self.primal_reach, self.dual_reach)


class NewtonSystem:
    """The map's Jacobian at one position. Its methods are collective.

    Args:
        path: The map.
        at: The position.
        solver: Solves the condensed system.
        damping: How much to add to the Hessian, to make it positive definite. It is added in the
            norm of the Dikin ellipsoid, because negative curvature gathers where a thickness or a
            density is small, and a plain shift would hold back all other entries too.

    Attributes:
        is_convex: Whether the damping was enough.
    """

    def __init__(
        self, path: HomotopyMap, at: PrimalDual, solver: KKTSolver, damping: float
    ) -> None:
        self.path, self.at, self.damping = path, at, damping
        self._solver, self._barrier = solver, path.barrier
        barrier, split = path.barrier, path.barrier.layout.split
        self._distances = barrier.distances(at.v)
        self._of_x, self._of_c = split(barrier.weights)
        x_stiffness, s_stiffness = split(np.sum(at.z / self._distances, axis=0))
        self._compliance = np.divide(1, s_stiffness, out=0 * s_stiffness, where=s_stiffness > 0)
        self._dikin = self._of_x / split(np.minimum(self._distances.min(axis=0), 1.0))[0] ** 2
        solver.prepare(
            ReducedKKT(
                at.lagrangian,
                barrier.layout,
                shift=path.tau,
                primal=self._of_x * x_stiffness + damping * self._dikin,
                dual=(path.epsilon + self._compliance) / self._of_c,
            )
        )
        if solver.is_convex:  # A Krylov solver may find out otherwise on the way.
            self._newton = self._aiming_at(np.full_like(at.z, path.tau))
        self.is_convex = solver.is_convex

    def descent(self) -> tuple[Direction, bool]:
        """The direction to take, and whether the undamped system is that of a minimum too."""
        direction = self._towards_path()
        dx, _ = self._barrier.layout.split(direction.dv)
        if self.damping == 0 or self.at.point.model.bounds.metric.norm(dx) > _STANDSTILL:
            return direction, self.damping == 0
        escape = self._away_from_saddle(direction)
        return escape or direction, escape is None

    def _towards_path(self) -> Direction:
        """Newton's direction, bent by Mehrotra's second-order term if a limit cuts it short."""
        path, at = self.path, self.at
        best = self._newton
        for _ in range(_SECOND_ORDER_TRIES):
            if best.reach > 0.9:
                break
            hoped = [min(1.0, 1.5 * reach + 0.1) for reach in (best.primal_reach, best.dual_reach)]
            neglected = hoped[0] * self._barrier.changes(best.dv) * hoped[1] * best.dz
            bent = self._aiming_at(self._newton.target - neglected)
            if bent.reach < 1.05 * best.reach or path.slopes(at, bent.dv, bent.dy).merit >= 0:
                break
            best = bent
        return best

    def corrected(self, direction: Direction, mismatch: Array) -> Direction:
        """A direction that also removes a further mismatch."""
        dv, dy = self._solve(np.zeros_like(self.at.point.x), -mismatch)
        return self._completed(direction.dv + dv, direction.dy + dy, direction.target)

    def _away_from_saddle(self, newton: Direction) -> Direction | None:
        """Newton's direction plus one of negative curvature, if inverse iteration finds one."""
        barrier, controls = self._barrier, self._barrier.layout.parts[0]
        dx = controls.noise() * ~barrier.is_fixed[: controls.owned]
        for _ in range(_INVERSE_ITERATIONS):
            load = self._dikin * dx
            dv, dy = self._solve(load, np.zeros_like(self.at.y))
            dx = barrier.layout.split(dv)[0]
            size = np.sqrt(controls.dot(self._dikin * dx, dx))
            if controls.dot(load, dx) / size**2 - self.damping < -_FLAT:  # The Rayleigh quotient.
                sides = [
                    (newton.dv + t * dv, newton.dy + t * dy)
                    for t in (_ESCAPE / size, -_ESCAPE / size)
                ]
                downhill = min(sides, key=lambda side: self.path.slopes(self.at, *side).merit)
                return self._completed(*downhill, newton.target)
            dx = dx / size
        return None

    def _aiming_at(self, target: Array) -> Direction:
        """Newton's direction, with a target for the products d z."""
        barrier, split = self._barrier, self._barrier.layout.split
        gradient = self.path.gradient(self.at) + barrier.weights * barrier.force(
            target / self._distances
        )
        by_x, by_s = split(gradient)
        drift = -self._compliance * by_s / self._of_c
        dv, dy = self._solve(-by_x, drift - self.path.mismatch(self.at))
        split(dv)[1][:] += drift
        return self._completed(dv, dy, target)

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The changes of v and y for a right-hand side of the condensed system."""
        dx, dual = self._barrier.layout.split(self._solver.solve(np.concatenate([top, bottom])))
        dy = dual / self._of_c
        return np.concatenate([dx, self._compliance * dy]) * ~self._barrier.is_fixed, dy

    def _completed(self, dv: Array, dy: Array, target: Array) -> Direction:
        barrier, z = self._barrier, self.at.z
        changes = barrier.changes(dv)
        dz = barrier.exists * ((target - z * changes) / self._distances - z)
        fraction = 1 - min(0.01, max(self.path.nu, 1e-8))
        return Direction(
            dv,
            dy,
            dz,
            target,
            primal_reach=barrier.longest_step(self._distances, changes, fraction),
            dual_reach=barrier.longest_step(z, dz, fraction),
        )
