"""Minimise x + y + z on a sphere, from beside the maximum, which plain Newton steps would find."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import pdeopt as po


def problem(start: tuple[float, float, float] = (1.01, 1.0, 0.99)) -> po.Model:
    """The sphere of Dener's Table 4.2. The minimum is at (−1, −1, −1).

    Args:
        start: Where to begin.
    """
    sphere = NonlinearConstraint(
        lambda x: 3 - x @ x, 0, 0, jac=lambda x: -2 * x, hess=lambda _, v: -2 * v[0] * np.eye(3)
    )
    flat = np.zeros((3, 3))
    return po.from_scipy(np.sum, start, jac=np.ones_like, hess=lambda _: flat, constraints=sphere)
