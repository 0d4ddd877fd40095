"""Hand a problem to Ipopt in the full space, with exact sparse derivatives."""

import importlib.util
import queue
import threading
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from pdeopt.core.errors import ProblemError, StateSolveError, on_root
from pdeopt.core.method import Iterate, Method, OutOfIterations, Stalled
from pdeopt.core.model import Model
from pdeopt.core.optimality import Residuals
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.ingredients.kkt.full_space import offers_matrices
from pdeopt.linalg.layout import Array
from pdeopt.methods.ipopt.nlp import GatheredProblem

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",  # The problem comes scaled.
    "bound_relax_factor": 0.0,  # The forms may have no meaning outside the bounds.
    "mu_init": 1.0,
    "mumps_pivot_order": 2,
    "max_iter": 1_000_000,  # The driver decides when to stop.
    "acceptable_iter": 0,
}
_WARM = {
    "warm_start_init_point": "yes",
    **{f"warm_start_{name}_push": 1e-14 for name in ("bound", "slack_bound", "mult_bound")},
    **{f"warm_start_{name}_frac": 1e-14 for name in ("bound", "slack_bound")},
}
_DUALS = "multipliers:c", "adjoint:u", "z:x"
_LIMITS = {-1: "max_iter", -4: "max_cpu_time", -5: "max_wall_time"}  # By Ipopt's return code.


@dataclass(frozen=True, kw_only=True)
class Ipopt(Method):
    """The interior-point code of Wächter and Biegler, on control and state together.

    Ipopt is serial. It runs on rank 0, which holds the whole problem; all ranks assemble.

    Attributes:
        options: Ipopt's own options, such as {"mu_strategy": "adaptive"}.
    """

    name: ClassVar[str] = "ipopt"
    needs_state: ClassVar[bool] = False
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._require(isinstance(self.options, Mapping), "options", "a mapping")

    def refusal(self, model: Model) -> str | None:
        """Ipopt is an optional extra, and needs matrices."""
        if not model.may_have_matrices:
            return "it needs sparse matrices, and this problem's derivatives are products"
        if importlib.util.find_spec("cyipopt") is None:
            return "cyipopt is not installed; pdeopt's extra `ipopt` brings it"
        return None

    def iterates(self, start: Point, tol: float, memory: Memory) -> Generator[Iterate]:
        """Serve Ipopt's requests on all ranks, and pass on each iterate that it reports."""
        if not offers_matrices(start.plain):  # Only now is that known of a user's own model.
            raise ProblemError(
                "The method 'ipopt' cannot take this problem: it needs all derivatives as sparse "
                "matrices. From products alone, these can: homotopy, auglag, sqp, rsnk."
            )
        comm, problem = start.model.bounds.layout.comm, GatheredProblem(start)
        options, duals = {**_DEFAULTS, **_pushes(start), "tol": 1e-5 * tol, **self.options}, []
        if memory.recall("mu") is not None:
            options |= _WARM | {"mu_init": memory.recall("mu")}
            duals = problem.whole_duals(*map(memory.recall, _DUALS))
        solver = _Solver(problem, options, duals)
        try:
            on_root(comm, solver.start)
            while True:
                request, *arguments = on_root(comm, solver.next_request)
                if request == "iterate":
                    z, multipliers, of_bounds, estimate = arguments
                    memory.note(
                        dict(zip(_DUALS, problem.duals(multipliers, of_bounds), strict=True))
                    )
                    memory.note({"mu": estimate.complementarity})
                    yield problem.iterate(z, multipliers, estimate)
                    solver.reply(True)
                elif request == "finished":
                    code, text, z, multipliers = arguments
                    yield problem.iterate(z, multipliers, None)
                    if code in _LIMITS:
                        raise OutOfIterations(f"Ipopt's {_LIMITS[code]}")
                    raise Stalled(f"Ipopt ended with '{text}'")
                else:
                    try:
                        solver.reply(getattr(problem, request)(*arguments))
                    except StateSolveError:
                        solver.reply(None)
        finally:
            solver.stop()


def _pushes(start: Point) -> dict[str, float]:
    """Ipopt moves a start off a limit by a share of that limit, which may be many units."""
    largest = start.model.bounds.layout.max
    sizes = {"bound_push": start.x, "slack_bound_push": start.constraints}
    return {name: 0.01 / largest(np.abs(values) / 100, 1.0) for name, values in sizes.items()}


class _Solver:
    """Ipopt on a thread of rank 0. It asks the main thread for values, and waits.

    That turns Ipopt's loop inside out, so the driver can own it, and keeps MPI on one thread.
    """

    def __init__(
        self, problem: GatheredProblem, options: Mapping[str, Any], duals: list[Array]
    ) -> None:
        self._problem, self._options, self._duals = problem, options, duals
        self._requests: queue.SimpleQueue[tuple[Any, ...] | Exception] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._solve, daemon=True)
        self._is_stopped = False
        for name in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            setattr(self, name, partial(self._evaluate, name))
        self.jacobianstructure = lambda: problem.jacobian_pattern
        self.hessianstructure = lambda: problem.hessian_pattern

    def start(self) -> None:
        import cyipopt

        (lb, ub), (cl, cu) = self._problem.bounds, self._problem.limits
        self._ipopt = cyipopt.Problem(len(lb), len(cl), self, lb, ub, cl, cu)
        self._refusal = cyipopt.CyIpoptEvaluationError
        for name, value in self._options.items():
            try:
                self._ipopt.add_option(name, value)
            except TypeError:
                raise ProblemError(f"Ipopt refuses the option {name} = {value!r}.") from None
        self._thread.start()

    def next_request(self) -> tuple[Any, ...]:
        request = self._requests.get()
        if isinstance(request, Exception):
            raise request
        return request

    def reply(self, value: Any) -> None:
        if self._thread.is_alive():
            self._replies.put(value)

    def stop(self) -> None:
        self._is_stopped = True
        if self._thread.is_alive():
            self._replies.put(None)
            self._thread.join()

    def intermediate(
        self, _: int, __: int, ___: float, primal: float, dual: float, mu: float, *____: float
    ) -> bool:
        current = self._ipopt.get_current_iterate()
        estimate = Residuals(stationarity=dual, complementarity=mu, infeasibility=primal)
        of_bounds = np.array([current["mult_x_L"], current["mult_x_U"]])
        return bool(self._ask("iterate", current["x"], current["mult_g"], of_bounds, estimate))

    def _solve(self) -> None:
        try:
            x, info = self._ipopt.solve(self._problem.start, *self._duals)
            text = info["status_msg"].decode()
            self._requests.put(("finished", info["status"], text, x, info["mult_g"]))
        except Exception as error:
            self._requests.put(error)
        finally:
            self._ipopt.close()

    def _ask(self, *request: Any) -> Any:
        if self._is_stopped:
            return None
        self._requests.put(request)
        return self._replies.get()

    def _evaluate(self, name: str, *arguments: Array | float) -> Array | float:
        value = self._ask(name, *arguments)
        if value is None or not np.isfinite(value).all():
            raise self._refusal
        return value
