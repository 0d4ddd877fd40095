"""Ipopt's loop turned inside out, so that the driver can own it."""

import queue
import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.core.optimality import Residuals
from pdeopt.linalg.layout import Array
from pdeopt.methods.ipopt.nlp import SerialNlp


class IpoptThread:
    """Ipopt on a thread of rank 0. It asks the main thread for values, and waits.

    All calls of MPI thus stay on the main thread.
    """

    def __init__(self, problem: SerialNlp, options: Mapping[str, Any], duals: list[Array]) -> None:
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
        """Hand the problem and the options to Ipopt, and let it begin."""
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
        """Wait for what Ipopt wants or reports next: a name and its arguments."""
        request = self._requests.get()
        if isinstance(request, Exception):
            raise request
        return request

    def reply(self, value: Any) -> None:
        """Answer the last request. None says that there is no value at that point."""
        if self._thread.is_alive():
            self._replies.put(value)

    def stop(self) -> None:
        """End the thread, wherever Ipopt is."""
        self._is_stopped = True
        if self._thread.is_alive():
            self._replies.put(None)
            self._thread.join()

    def intermediate(
        self, _: int, __: int, ___: float, primal: float, dual: float, mu: float, *____: float
    ) -> bool:
        """Ipopt calls this at each iterate, and goes on if it gives True."""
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
