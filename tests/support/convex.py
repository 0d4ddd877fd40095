"""Convex problems with known optima, stated in awkward units and started in awkward places."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import pdeopt as po

STARTS = (0.0, 1e-16, 1e-12, 1e-8, 1e-4, 1.0, 1e4, 1e8, 1e12)
IDLE = (np.inf, 1e3, 1e8, 1e20, 1e30, 1e300)


@dataclass
class Convex:
    """The seed draws an optimum and its multipliers, and the rest is built to fit them.

    In plain variables z, the objective less its least value is slope·d + ½ dᵀH d + quartic Σ d⁴,
    with d = z - optimum. The method sees x = unit (z + shift), and worth × (objective + least).
    """

    seed: int
    most_constraints: int = 3
    has_derivatives: bool = True

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        n = self.size = int(rng.integers(1, 7))
        self.optimum = rng.normal(size=n) * (rng.random(n) > rng.choice([0, 0, 0, 0.4, 1]))
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.hessian = axes * 10 ** rng.uniform(-1, 1, n) @ axes.T
        self.quartic = rng.choice([0, 0, 0.1])
        self.least = rng.choice([0, 0, 1, -1, 1e3, 1e6, -1e9])
        self.worth = 10.0 ** rng.choice([0, 0, -12, -6, 6, 12])
        self.unit = 10.0 ** rng.choice([0, 0, -9, -4, 4, 9], rng.choice([1, n])) * np.ones(n)
        self.shift = rng.choice([0, 0, 0, 0, 1e2, 1e5], rng.choice([1, n])) * np.ones(n)
        self.idle = rng.choice(IDLE)

        m = int(rng.integers(self.most_constraints + 1))
        self.normals, self.bends = rng.normal(size=(m, n)), rng.choice([0, 0, 0.5], m)
        is_active = rng.permutation(n + m) < rng.integers(n + 1)
        prices = is_active * rng.choice([0, 1, 1, 1], n + m) * rng.uniform(0.1, 2, n + m)
        self.slope = -prices[n:] @ self.normals + prices[:n]
        room = np.where(rng.random(n + m) < 0.5, rng.uniform(0.3, 3, n + m), np.inf)
        self.room = np.where(is_active, 0.0, room)
        self.is_equality = is_active[n:] & (self.bends == 0) & (rng.random(m) < 0.4)
        self.levels = rng.choice([0, 0, 1, 300], m)  # What is added to a constraint and its limit.
        self.scales = 10.0 ** rng.choice([0, 0, -8, 8], m)

        self.distance = rng.choice(STARTS, rng.choice([1, 1, n]))
        self.start = self.unit * self.distance * rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n)

    def model(self):
        n, unit, exact = self.size, self.unit, self.has_derivatives
        lower = unit * (self.optimum + self.shift - self.room[:n])
        far = self._beyond(1e3 * unit * (1 + self.shift))
        upper = self.scales * (self.levels + self.room[n:])
        below = -self._beyond(1e3 * self.scales)
        constraints = NonlinearConstraint(
            lambda x: self.scales * (self.levels + self._rises(x)),
            np.where(self.is_equality, upper, below),
            np.minimum(upper, -below),
            jac=self._jacobian if exact else "3-point",
            hess=(lambda x, w: (w * self.scales) @ self.bends * np.diag(unit**-2))
            if exact
            else None,
        )
        return po.from_scipy(
            lambda x: self.worth * (self.least + self.excess(x)),
            self.start,
            jac=self._gradient if exact else None,
            hess=self._hessian if exact else None,
            bounds=Bounds(np.maximum(lower, -far), far),
            constraints=[constraints] * bool(len(upper)),
        )

    def excess(self, x):
        """The plain objective above its least value."""
        d = self.error(x)
        return self.slope @ d + d @ self.hessian @ d / 2 + self.quartic * np.sum(d**4)

    def violation(self, x):
        """The largest, in plain units."""
        rises = self._rises(x) - self.room[self.size :]
        return np.where(self.is_equality, np.abs(rises), rises).max(initial=0.0)

    def error(self, x):
        """From the optimum, in plain variables."""
        return x / self.unit - self.shift - self.optimum

    def _beyond(self, reach):
        return np.maximum(self.idle, reach)

    def _rises(self, x):
        d = self.error(x)
        return self.normals @ d + self.bends * (d @ d) / 2

    def _jacobian(self, x):
        plain = self.normals + np.outer(self.bends, self.error(x))
        return self.scales[:, None] * plain / self.unit

    def _gradient(self, x):
        d = self.error(x)
        return self.worth * (self.slope + self.hessian @ d + 4 * self.quartic * d**3) / self.unit

    def _hessian(self, x):
        plain = self.hessian + np.diag(12 * self.quartic * self.error(x) ** 2)
        return self.worth * plain / np.outer(self.unit, self.unit)
