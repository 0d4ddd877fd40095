"""Meng's quadratic program with known spectra, offered through products alone."""

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.stats import ortho_group

import pdeopt as po


def data(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The diagonal of Q, and g, A and b. Both spectra fall, and are flat from the ninth value."""
    rng, index = np.random.default_rng(seed), np.minimum(np.arange(1, n + 1), 9)
    left, right = ortho_group.rvs(n, size=2, random_state=rng)
    matrix = (left * 10 / index**2) @ right
    return rng.permutation(10 / index), rng.uniform(0, 1, n), matrix, rng.uniform(0, 0.1, n)


def problem(n: int = 200, seed: int = 0) -> po.Model:
    """Minimise ½ xᵀQx + gᵀx subject to A x ≥ b.

    Args:
        n: The number of variables, and of constraints.
        seed: For the data.
    """
    if n < 2:
        raise po.ProblemError(f"n must be at least 2, not {n}.")
    q, g, matrix, b = data(n, seed)
    zero = LinearOperator((n, n), matvec=np.zeros_like, rmatvec=np.zeros_like, dtype=float)
    limit = NonlinearConstraint(
        lambda x: matrix @ x,
        b,
        np.inf,
        jac=lambda x: aslinearoperator(matrix),
        hess=lambda x, v: zero,
    )
    return po.from_scipy(
        lambda x: x @ (q * x / 2 + g),
        np.zeros(n),
        jac=lambda x: q * x + g,
        hessp=lambda x, p: q * p,
        constraints=limit,
    )
