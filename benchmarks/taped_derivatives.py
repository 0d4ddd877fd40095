"""Derivatives against those of dolfinx-adjoint, with 66,049 unknowns."""

import itertools
import time
from collections.abc import Callable

import numpy as np

import pdeopt as po
from benchmarks.common import medians, table, verdict
from benchmarks.common.problems import Forms, inversion, semilinear
from benchmarks.common.taped import Taped


def main() -> None:
    """Each objective and gradient is at a new point. Set-up is with compiled forms at hand."""
    rows = [row for build in (inversion, semilinear) for row in _compare(build)]
    cells = ([*names, f"{a:.3f} s", f"{b:.3f} s", f"{b / a:.1f}"] for *names, a, b in rows)
    table(["Problem", "Work", "pdeopt", "dolfinx-adjoint", "Ratio"], cells)
    for work, target in (("Objective and gradient", 2), ("Hessian product", 10)):
        least = min(theirs / ours for _, kind, ours, theirs in rows if kind == work)
        verdict(f"{work}: {target} times as fast ({least:.1f})", least >= target)


def _compare(build: Callable[..., Forms]) -> list[tuple[str, str, float, float]]:
    clock = [time.perf_counter()]
    rf = po.ReducedFunctional(build(256).problem())
    x = rf.start + 0.1 * build(256).bounds[1]
    rf.hessian(x, x)
    clock.append(time.perf_counter())
    taped = Taped(build, 256)
    taped.hessian(x, x)
    clock.append(time.perf_counter())

    direction = np.random.default_rng(0).normal(size=len(x))
    pairs = (rf.derivative(x), taped.evaluate(x)[1]), (rf.hessian(x, x), taped.hessian(x, x))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(ours).max())
    products = medians(
        {"ours": lambda: rf.hessian(x, direction), "theirs": lambda: taped.hessian(x, direction)},
        15,
    )
    ours, theirs = ((x * (1 + 0.1 * n) for n in itertools.count(1)) for _ in range(2))
    gradients = medians(
        {"ours": lambda: rf.derivative(next(ours)), "theirs": lambda: taped.evaluate(next(theirs))},
        9,
    )
    return [
        (build.__name__, "Set-up and first derivatives", *np.diff(clock)),
        (build.__name__, "Objective and gradient", *gradients.values()),
        (build.__name__, "Hessian product", *products.values()),
    ]
