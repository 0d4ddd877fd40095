"""The constrained Hock-Schittkowski problems through `from_scipy`, with exact derivatives."""

import importlib
import importlib.util
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cyipopt
import numpy as np
import scipy.optimize
import scipy.sparse
from matplotlib.figure import Figure

import pdeopt as po
from benchmarks.common import OUTPUT, table, verdict

ITERATIONS = 3000
TOLERANCE = 1e-5  # For feasibility and the objective, and ten times it for the KKT test.
TARGETS = {"auto": 0.92, "auglag": 0.85}


class Problem:
    """One problem from S2MPJ (Gratton and Toint). It counts the points at which it is evaluated."""

    def __init__(self, name: str) -> None:
        self._source = source = getattr(importlib.import_module(name), name)()
        self.start, self.m = source.x0.ravel().astype(float), getattr(source, "m", 0)
        self.bounds = _finite_or_not(source.xlower), _finite_or_not(source.xupper)
        if self.m:
            self.limits = _finite_or_not(source.clower), _finite_or_not(source.cupper)
        self._has_objective = len(getattr(source, "objgrps", ())) > 0 or hasattr(source, "H")
        self._values, self._derivatives = (
            lru_cache(4)(self._values_at),
            lru_cache(4)(self._derivatives_at),
        )
        self.points: set[bytes] = set()

    def scipy_arguments(self) -> dict[str, object]:
        """Those that `scipy.optimize.minimize` and `from_scipy` share."""
        return {
            "fun": self.objective,
            "x0": self.start,
            "jac": self.gradient,
            "hess": lambda x: self._derivatives(x.tobytes())[1],
            "bounds": scipy.optimize.Bounds(*self.bounds),
            "constraints": scipy.optimize.NonlinearConstraint(
                self.constraints, *self.limits, jac=self.jacobian, hess=self._constraint_hessian
            ),
        }

    def objective(self, x: np.ndarray) -> float:
        """f(x)."""
        return self._values(x.tobytes())[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        """c(x)."""
        return self._values(x.tobytes())[1]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """∇f(x)."""
        return self._derivatives(x.tobytes())[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The dense Jacobian of c."""
        return self._derivatives(x.tobytes())[2]

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        """The lower triangle of the Lagrangian's Hessian, as Ipopt takes it."""
        whole = weight * self._derivatives(x.tobytes())[1] + self._constraint_hessian(
            x, multipliers
        )
        return whole[np.tril_indices(len(x))]

    def is_feasible(self, x: np.ndarray) -> bool:
        """Whether each violation is small, or a change of x in its fifth digit would explain it."""
        values, sizes = self.constraints(x), np.maximum(np.abs(self.jacobian(x)) @ np.abs(x), 1.0)
        outside = np.abs(x - np.clip(x, *self.bounds)) / np.maximum(np.abs(x), 1.0)
        return (
            max(outside.max(), (np.abs(values - np.clip(values, *self.limits)) / sizes).max())
            <= TOLERANCE
        )

    def kkt_error(self, x: np.ndarray) -> float:
        """The least error in stationarity and complementarity that any multipliers give.

        It uses nothing that a solver returned but x.
        """
        sizes, normals = np.maximum(np.abs(x), 1.0), np.vstack([np.eye(len(x)), self.jacobian(x)])
        values = np.concatenate([x, self.constraints(x)])
        lower, upper = np.hstack([self.bounds, self.limits])
        gaps = np.abs(np.concatenate([values - lower, upper - values]))
        exists = np.isfinite(gaps)
        matrix = np.vstack(
            [(np.vstack([-normals, normals])[exists] * sizes).T, np.diag(gaps[exists])]
        )
        gradient = self.gradient(x) * sizes
        lengths = np.linalg.norm(matrix, axis=0) + 1e-300
        _, error = scipy.optimize.nnls(
            matrix / lengths, np.append(-gradient, np.zeros(exists.sum())), maxiter=10**4
        )
        return error / max(1.0, abs(self.objective(x)), np.linalg.norm(gradient))

    def _values_at(self, x: bytes) -> tuple[float, np.ndarray]:
        self.points.add(x)
        column = np.frombuffer(x).reshape(-1, 1)
        objective = float(self._source.fx(column)) if self._has_objective else 0.0
        return objective, self._source.cx(column).ravel()

    def _derivatives_at(self, x: bytes) -> tuple[np.ndarray, ...]:
        column, n = np.frombuffer(x).reshape(-1, 1), len(self.start)
        _, gradient, hessian = (
            self._source.fgHx(column) if self._has_objective else (0, np.zeros(n), np.zeros((n, n)))
        )
        _, jacobian, hessians = self._source.cJHx(column)
        return (
            np.ravel(gradient),
            _dense(hessian),
            _dense(jacobian),
            np.array([*map(_dense, hessians)]),
        )

    def _constraint_hessian(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return np.tensordot(multipliers, self._derivatives(x.tobytes())[3], 1)


@dataclass(frozen=True)
class Outcome:
    """What a solver found. The objective is infinite unless it claims success and is feasible."""

    objective: float
    evaluations: int
    is_false_claim: bool


def _ours(method: str) -> Callable[[Problem], tuple[np.ndarray, bool]]:
    def solve(problem: Problem) -> tuple[np.ndarray, bool]:
        model = po.from_scipy(**problem.scipy_arguments())
        result = po.minimize(model, method, verbose=False)
        return result.x, result.converged

    return solve


def _ipopt(problem: Problem) -> tuple[np.ndarray, bool]:
    solver = cyipopt.Problem(
        len(problem.start), problem.m, problem, *problem.bounds, *problem.limits
    )
    for option in {"print_level": 0, "sb": "yes", "max_iter": ITERATIONS}.items():
        solver.add_option(*option)
    x, info = solver.solve(problem.start)
    return x, info["status"] in (0, 1)


def _trust_constr(problem: Problem) -> tuple[np.ndarray, bool]:
    options = {"maxiter": ITERATIONS, "gtol": 1e-10, "xtol": 1e-12, "barrier_tol": 1e-10}
    try:
        result = scipy.optimize.minimize(
            **problem.scipy_arguments(), method="trust-constr", options=options
        )
    except (ValueError, np.linalg.LinAlgError):
        return problem.start, False
    return result.x, result.success


SOLVERS = {
    "ipopt": _ipopt,
    "trust-constr": _trust_constr,
    **{name: _ours(name) for name in TARGETS},
}


def run(name: str, solver: str) -> Outcome:
    """Solve one problem with one solver."""
    problem = Problem(name)
    with warnings.catch_warnings(action="ignore"):
        x, claims = SOLVERS[solver](problem)
        evaluations, is_feasible = len(problem.points), claims and problem.is_feasible(x)
        is_false = claims and not (is_feasible and problem.kkt_error(x) <= 10 * TOLERANCE)
        return Outcome(problem.objective(x) if is_feasible else np.inf, evaluations, is_false)


def names() -> list[str]:
    """The problems that have constraints beyond bounds."""
    package = importlib.util.find_spec("optiprofiler")
    if package is None:
        raise SystemExit("These problems come from `pip install --no-deps optiprofiler==2.0.0`.")
    source = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(source), str(source / "python_problems")]
    found = [
        p.stem for p in source.glob("python_problems/HS*.py") if re.fullmatch(r"HS\d+", p.stem)
    ]
    return [name for name in sorted(found, key=lambda name: int(name[2:])) if Problem(name).m]


def main() -> None:
    """Count the problems on which each solver does as well as Ipopt, and draw the profile."""
    problems = names()
    outcomes = {solver: [run(name, solver) for name in problems] for solver in SOLVERS}
    reference = np.array([outcome.objective for outcome in outcomes["ipopt"]])
    counted = np.isfinite(reference)
    allowed = reference + TOLERANCE * np.maximum(np.abs(reference), 1.0)
    costs = {
        solver: np.array(
            [
                o.evaluations if o.objective <= a else np.inf
                for o, a in zip(runs, allowed, strict=True)
            ]
        )[counted]
        for solver, runs in outcomes.items()
    }
    share = {solver: np.isfinite(cost).mean() for solver, cost in costs.items()}
    false = {
        s: [n for n, o in zip(problems, runs, strict=True) if o.is_false_claim]
        for s, runs in outcomes.items()
    }

    print(f"\nIpopt solves {counted.sum()} of {len(problems)}.")
    table(
        [
            "Solver",
            "As good as Ipopt",
            "Median evaluations",
            "Missed",
            "Claims that fail the KKT test",
        ],
        [
            (
                s,
                f"{share[s]:.1%}",
                f"{np.median(cost):.0f}",
                " ".join(np.array(problems)[counted][np.isinf(cost)]),
                " ".join(false[s]),
            )
            for s, cost in costs.items()
        ],
    )
    for solver, target in TARGETS.items():
        verdict(f"{solver} as good as Ipopt on {target:.0%}", share[solver] >= target)
    verdict("no claim of ours fails the KKT test", not any(false[solver] for solver in TARGETS))
    _draw_profile(costs)


def _draw_profile(costs: dict[str, np.ndarray]) -> None:
    """The performance profile of Dolan and Moré."""
    best, factors = np.min(list(costs.values()), axis=0), np.geomspace(1, 64, 400)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for solver, cost in costs.items():
        axes.step(
            factors, (cost / best <= factors[:, None]).mean(axis=1), where="post", label=solver
        )
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="Evaluations, as a multiple of the fewest",
        ylabel="Share of problems",
        xlim=(1, 64),
        ylim=(0, 1.02),
    )
    axes.legend(loc="lower right")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "hock_schittkowski.png", dpi=130)
    print(f"\nThe profile is in {OUTPUT / 'hock_schittkowski.png'}.")


def _finite_or_not(limits: np.ndarray) -> np.ndarray:
    return (
        np.where(np.abs(limits) >= 1e19, np.copysign(np.inf, limits), limits).ravel().astype(float)
    )


def _dense(matrix: object) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
