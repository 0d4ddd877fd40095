"""The baseline for stress-limited layouts: an augmented Lagrangian with steps of MMA, and no more.

The recipe and the constraint are those of Giraldo-Londoño and Paulino, "PolyStress: a Matlab
implementation for topology optimization with local stress constraints using the augmented
Lagrangian method".
"""

import time
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import pdeopt as po
from pdeopt.linalg.layout import Array
from pdeopt.models import stress_topology
from pdeopt.topology import heaviside, simp

MOVE, FIRST_DISTANCE, WIDER, NARROWER = 0.15, 0.2, 1.2, 0.7
FIRST_PENALTY, GROWTH, MOST_PENALTY = 10.0, 1.1, 1e4
STEPS_PER_UPDATE, STEPS_PER_SHARPNESS, SHARPEST = 5, 25, 10


@dataclass(frozen=True)
class Run:
    """The last design's objective and largest constraint, and the seconds of each step."""

    volume: float
    largest: float
    seconds: list[float]


def plain_loop(problem: Any, sharpness: fem.Constant, steps: int) -> Run:
    """Take so many steps on a problem whose constraints are all c ≤ 0. Collective."""
    reduced, comm = po.ReducedFunctional(problem), MPI.COMM_WORLD
    x, (lower, upper) = reduced.start, reduced.bounds
    multipliers, penalty = np.zeros_like(reduced.limits[1]), FIRST_PENALTY
    rows, entries = comm.allreduce(len(multipliers)), comm.allreduce(len(x))
    distance = np.full(len(x), FIRST_DISTANCE * 2 * MOVE)  # A share of the move limits' range.
    last_step, times = np.zeros_like(x), [time.perf_counter()]
    for number in range(steps):
        sharpness.value = min(1 + number // STEPS_PER_SHARPNESS, SHARPEST)
        values = reduced.constraints(x)
        if number and number % STEPS_PER_UPDATE == 0:
            multipliers = np.maximum(multipliers + penalty * values, 0)
            penalty = min(GROWTH * penalty, MOST_PENALTY)
        slope = reduced.derivative(x, np.maximum(multipliers + penalty * values, 0) / rows)
        step = (x + _step(entries * slope, distance)).clip(lower, upper) - x
        trend = step * last_step
        distance = (distance * np.select([trend > 0, trend < 0], [WIDER, NARROWER], 1)).clip(0, 10)
        x, last_step = x + step, step
        times.append(time.perf_counter())
    largest = comm.allreduce(reduced.constraints(x).max(initial=-np.inf), MPI.MAX)
    return Run(reduced(x), float(largest), np.diff(times).tolist())


def _step(slope: Array, distance: Array) -> Array:
    """To the minimum of Svanberg's approximation, within the move limit."""
    convexity = 1e-3 * np.abs(slope) + 1e-6 / (2 * distance)
    p, q = np.sqrt(np.maximum(slope, 0) + convexity), np.sqrt(np.maximum(-slope, 0) + convexity)
    reach = np.minimum(0.9 * distance, MOVE)
    return (distance * (q - p) / (q + p)).clip(-reach, reach)


def published(stress: Any, solid: Any, limit: Any) -> Any:
    """The stiffness times Λ (Λ² + 1), where Λ = stress / limit − 1."""
    excess = stress / limit - 1
    return simp(solid, 3.5, void=1e-4) * excess * (excess**2 + 1)


def published_limit(stress: Any, solid: Any, limit: Any, space: fem.FunctionSpace) -> Any:
    """The paper's constraint, in place of `stress_limit`."""
    return po.Pointwise(published(stress, solid, limit), space, name="stress") <= 0


def plain_bracket(case: str, n: int) -> tuple[po.Problem, fem.Constant]:
    """The model `stress_topology` with the paper's constraint, and its projection's sharpness."""
    sharpnesses = []

    def projected(filtered: fem.Function) -> Any:
        sharpnesses.append(fem.Constant(filtered.function_space.mesh, 1.0))
        return heaviside(filtered, sharpnesses[0])

    with patch.multiple(stress_topology, heaviside=projected, stress_limit=published_limit):
        return stress_topology.problem(case, n, check=False), sharpnesses[0]
