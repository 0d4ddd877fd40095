"""A vortex lattice in linear subsonic flow, as a solver of one's own."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import pdeopt as po

type Array = np.ndarray


class Lattice(po.Model):
    """Horseshoe vortices on a flat half wing and on its mirror image, in a stream along x.

    The control is the height of each vertex, then each strip's angle of attack in radians. Both
    enter through the panels' slopes alone. The state is each panel's lift. Compressibility is by
    the rule of Prandtl and Glauert, and the induced drag is taken far downstream.

    Args:
        x: The vertices, in a row from the leading to the trailing edge for each spanwise station.
        y: The stations, from the root at 0.
        mach: The Mach number.
        pressure: The dynamic pressure.
        lift: What the half wing must carry.

    Attributes:
        price: The objective is this times the drag.
        vertex_forces: Takes the state to forces at the vertices, with the same sum and moments.
        strips: Takes the state to each strip's lift.
        middles: The spanwise place of each strip.
        lifts: The state of the last design.
    """

    def __init__(self, x: Array, y: Array, *, mach: float, pressure: float, lift: float) -> None:
        strips, chordwise = len(y) - 1, x.shape[1] - 1
        super().__init__(start=np.zeros(x.size + strips), limits=([lift], [lift]), weights=1.0)
        self.y, self.price = y, 1.0
        self.strips = scipy.sparse.kron(scipy.sparse.eye_array(strips), np.ones((1, chordwise)))
        # With stations that crowd at the tip, the midpoints by index give an elliptic load exactly.
        self.middles = _midway(y)
        across = _between((self.middles - y[:-1]) / np.diff(y))
        quarter, three_quarters = (_between(np.full(chordwise, share)) for share in (0.25, 0.75))
        self.vertex_forces = scipy.sparse.kron(across, quarter).T.tocsr()
        rise = scipy.sparse.kron(
            across, _between(np.ones(chordwise)) - _between(np.zeros(chordwise))
        )
        slopes = scipy.sparse.diags_array(1 / (rise @ x.ravel())) @ rise
        self._slopes = scipy.sparse.hstack([slopes, -self.strips.T], "csr")

        stretched = x / np.sqrt(1 - mach**2)
        points = (across @ stretched @ three_quarters.T).ravel(), self.middles.repeat(chordwise)
        downwash = _downwash(*points, stretched @ quarter.T, y)
        per_lift = 1 / (
            2 * pressure * np.diff(y)
        )  # Circulation over speed, by Kutta and Joukowski.
        self._influence = downwash * per_lift.repeat(chordwise)
        self._factors = scipy.linalg.lu_factor(self._influence)

        trailing = sum(1 / (y + side * self.middles[:, None]) for side in (-1, 1))
        drag = np.diff(trailing) * per_lift / (4 * np.pi)
        self._drag = (drag + drag.T) / 2
        self.lifts = np.zeros(strips * chordwise)

    def drag(self, lifts: Array) -> float:
        """The induced drag of the half wing."""
        return float((self.strips @ lifts) @ self._drag @ (self.strips @ lifts))

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """The lifts whose downwash makes the flow follow each panel."""
        self.counts.linear_solves += 1
        return self._solve(-self._slopes @ x)

    def residual(self, x: Array, u: Array) -> Array:
        """The angle by which it does not."""
        return self._influence @ u + self._slopes @ x

    def objective(self, x: Array, u: Array) -> float:
        """The price of the drag."""
        return self.price * self.drag(u)

    def constraints(self, x: Array, u: Array) -> Array:
        """The lift."""
        return u.sum(keepdims=True)

    def linearize(self, x: Array, u: Array) -> po.Linearization:
        """Only the objective is not linear."""
        strips = aslinearoperator(self.strips)
        curvature = strips.T @ aslinearoperator(2 * self.price * self._drag) @ strips
        return po.Linearization(
            objective_u=curvature @ u,
            residual_x=self._slopes,
            residual_u=aslinearoperator(self._influence),
            constraints_u=np.ones((1, len(u))),
            solve=self._solve,
            solve_transposed=lambda rhs: self._solve(rhs, transposed=True),
            hessian=lambda weight, *_: po.Hessian(uu=weight * curvature),
        )

    def keep(self, x: Array, u: Array | None) -> None:
        """Remember the lifts."""
        self.lifts = self.lifts if u is None else u.copy()

    def _solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        return scipy.linalg.lu_solve(self._factors, rhs, int(transposed), check_finite=False)


def _between(shares: Array) -> scipy.sparse.csr_array:
    """From the values at the ends of successive intervals to one at a share of each."""
    shape = len(shares), len(shares) + 1
    return scipy.sparse.diags_array([1 - shares, shares], offsets=[0, 1], shape=shape).tocsr()


def _midway(y: Array) -> Array:
    """Halfway between the stations in the angle θ of y = tip sin θ."""
    angles = np.arcsin(y / y[-1])
    return y[-1] * np.sin((angles[:-1] + angles[1:]) / 2)


def _downwash(px: Array, py: Array, x: Array, y: Array) -> Array:
    """At each point, that of each unit horseshoe and its image, by the law of Biot and Savart."""
    total = np.zeros((len(px), len(y) - 1, x.shape[1]))
    for side in (1, -1):
        dx, dy = px[:, None, None] - x, (side * py[:, None] - y)[..., None]
        distance = np.hypot(dx, dy)
        total += np.diff((1 + dx / distance) / -dy, axis=1)
        (ax, bx), (ay, by), (a, b) = ((each[:, :-1], each[:, 1:]) for each in (dx, dy, distance))
        total -= (ax * by - ay * bx) * (a + b) / (a * b * (a * b + ax * bx + ay * by))
    return total.reshape(len(px), -1) / (4 * np.pi)
