"""The peer that users of adjoint tools have today for many constraints."""

import time
from dataclasses import dataclass
from typing import Any

import cyipopt
import numpy as np
import scipy.sparse.linalg

import pdeopt as po
from pdeopt.core.optimality import kkt_residuals
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.statement import model_of
from pdeopt.core.units import Units
from pdeopt.core.verdict.scales import Scales
from pdeopt.linalg.layout import Array

IPOPT = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 10,  # As many pairs as auglag keeps.
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",  # It gets the scaled problem that our methods get.
    "tol": 1e-12,  # The test that stops ours stops it too.
    "acceptable_iter": 0,
    "max_iter": 500,
    "print_level": 0,
    "sb": "yes",
}


@dataclass(frozen=True)
class Run:
    """One solver on one mesh."""

    converged: bool
    objective: float
    iterations: int
    solves: int
    seconds: float


class ReducedIpopt:
    """Ipopt in the control alone. Each row of its dense Jacobian costs one adjoint solve.

    It is not charged for scaling the problem or for the stopping test, although our methods are.
    """

    def __init__(self, problem: po.Problem, tol: float, patience: float) -> None:
        self._tol, self._patience = tol, patience
        model = model_of(problem)
        start = Point.solve(model, model.start)
        self._model = ScaledModel(start, Units.at_start(start))
        self._point = self._model.scale_point(start)
        self._weight = float(len(start.x))  # Ipopt does best with gradient entries of order one.
        self._converged, self._iterations, self._began = False, 0, time.perf_counter()

        direction = model.bounds.layout.noise()
        product = self.jacobian(self._point.x).reshape(-1, len(direction)) @ direction
        np.testing.assert_allclose(product, self._point.sensitivity.jacobian(direction), atol=1e-6)
        self._model.counts.linear_solves = 1  # That for the first state.

    def run(self) -> Run:
        """Solve until pdeopt's KKT residuals meet the tolerance, or time is up."""
        bounds, limits = self._model.bounds, self._model.limits
        sizes = bounds.layout.size, limits.layout.size
        self._ipopt = cyipopt.Problem(
            *sizes, self, bounds.lower, bounds.upper, limits.lower, limits.upper
        )
        for name, value in IPOPT.items():
            self._ipopt.add_option(name, value)
        self._ipopt.solve(self._point.x)
        objective, solves = (
            self._model.value(self._point.objective),
            self._model.counts.linear_solves,
        )
        return Run(
            self._converged, objective, self._iterations, solves, time.perf_counter() - self._began
        )

    def objective(self, x: Array) -> float:
        """Ipopt's callback."""
        return self._weight * self._at(x).objective

    def gradient(self, x: Array) -> Array:
        """Ipopt's callback."""
        return self._weight * self._at(x).plain.derivative

    def constraints(self, x: Array) -> Array:
        """Ipopt's callback."""
        return self._at(x).constraints

    def jacobian(self, x: Array) -> Array:
        """Ipopt's callback. The solves go in one block, which saves time and no count."""
        partials = self._at(x).sensitivity.partials
        factors = scipy.sparse.linalg.splu(
            _matrix(partials.residual_u).T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        adjoints = factors.solve(_matrix(partials.constraints_u).toarray().T)
        self._model.counts.linear_solves += adjoints.shape[1]
        through_state = (_matrix(partials.residual_x).T @ adjoints).T
        return (_matrix(partials.constraints_x).toarray() - through_state).ravel()

    def intermediate(self, _: int, iteration: int, *__: float) -> bool:
        """Put an iterate to our first-order test. Returns whether to go on."""
        current, counts = self._ipopt.get_current_iterate(), self._model.counts
        charged, point = counts.linear_solves, self._at(current["x"])
        multipliers = current["mult_g"] / self._weight
        residuals = kkt_residuals(point, multipliers, Scales.at(point, multipliers).units)
        counts.linear_solves = charged
        self._converged, self._iterations = residuals.meet(self._tol), iteration
        return not self._converged and time.perf_counter() - self._began < self._patience

    def _at(self, x: Array) -> Point:
        x = self._model.bounds.project(x)
        if not np.array_equal(x, self._point.x):
            self._point = self._point.moved_to(x)
        return self._point


def _matrix(operator: Any) -> scipy.sparse.csr_array:
    places = operator.pattern(operator.rows.indices, operator.columns.indices)
    kept, shape = np.min(places, axis=0) >= 0, (operator.rows.size, operator.columns.size)
    return scipy.sparse.csr_array((operator.entries()[kept], np.array(places)[:, kept]), shape)
