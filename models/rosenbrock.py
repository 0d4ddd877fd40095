"""Rosenbrock's valley, (1 − x)² + 100 (y − x²)²."""

from scipy.optimize import rosen, rosen_der, rosen_hess

import pdeopt as po


def problem(x: float = -1.2, y: float = 1.0) -> po.Model:
    """The function of Dener's Table 4.2, with the square that it omits. The minimum is at (1, 1).

    Args:
        x: The start's first entry.
        y: Its second.
    """
    return po.from_scipy(rosen, [x, y], jac=rosen_der, hess=rosen_hess)
