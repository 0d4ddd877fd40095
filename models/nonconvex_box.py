"""Meng's nonconvex problem: minimise xᵀQx in a box, where Q = diag(±1) has many saddle points."""

import numpy as np
import scipy.sparse

import pdeopt as po


def problem(n: int = 100, spread: float = 0.5, seed: int = 0) -> po.Model:
    """State the problem. A minimiser has xᵢ = 0 where Qᵢᵢ = 1, and xᵢ = ±1 elsewhere.

    Args:
        n: The number of variables.
        spread: The start is uniformly random within this distance of the saddle point at zero.
        seed: For the start.
    """
    if n < 1:
        raise po.ProblemError(f"n must be positive, not {n}.")
    signs = (-1.0) ** np.arange(n)
    return po.from_scipy(
        lambda x: x @ (signs * x),
        spread * np.random.default_rng(seed).uniform(-1, 1, n),
        jac=lambda x: 2 * signs * x,
        hess=lambda x: scipy.sparse.diags_array(2 * signs),
        bounds=[(-1, 1)] * n,
    )
