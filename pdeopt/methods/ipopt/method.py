"""Hand a problem to Ipopt in the full space, with exact sparse derivatives."""

import importlib.util
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pdeopt.core.abilities.derivatives import Matrices
from pdeopt.core.errors import ProblemError, StateSolveError, on_root
from pdeopt.core.method import Iterate, Method, OutOfIterations, Stalled
from pdeopt.core.model import Model
from pdeopt.core.options import require
from pdeopt.core.point import Point
from pdeopt.ingredients.kkt.full_space import offers_matrices
from pdeopt.methods.ipopt.nlp import Duals, SerialNlp
from pdeopt.methods.ipopt.thread import IpoptThread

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
_LIMITS = {-1: "max_iter", -4: "max_cpu_time", -5: "max_wall_time"}  # By Ipopt's return code.


@dataclass
class State:
    """What Ipopt needs for a warm start."""

    point: Point
    duals: Duals
    mu: float | None = None  # The barrier parameter, once there has been an iterate.


@dataclass(frozen=True, kw_only=True)
class Ipopt(Method[State]):
    """The interior-point code of Wächter and Biegler, on control and state together.

    Ipopt is serial. It runs on rank 0, which holds the whole problem; all ranks assemble.

    Attributes:
        options: Ipopt's own options, such as {"mu_strategy": "adaptive"}.
    """

    name: ClassVar[str] = "ipopt"
    needs_state: ClassVar[bool] = False
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(self, "options", isinstance(self.options, Mapping), "a mapping")

    def refusal(self, model: Model) -> str | None:
        """Ipopt is an optional extra, and needs matrices."""
        if not Matrices.of(model):
            return "it needs sparse matrices, and this problem's derivatives are products"
        if importlib.util.find_spec("cyipopt") is None:
            return "cyipopt is not installed; pdeopt's extra `ipopt` brings it"
        return None

    def first_state(self, point: Point) -> State:
        """Ipopt chooses the first multipliers itself."""
        zeros = map(np.zeros_like, (point.constraints, point.u, [point.x, point.x]))
        return State(point, Duals(*zeros))

    def iterates(self, state: State, tol: float) -> Generator[Iterate]:
        """Serve Ipopt's requests on all ranks, and pass on each iterate that it reports."""
        start = state.point
        if not offers_matrices(start.plain):  # Only now is that known of a user's own model.
            raise ProblemError(
                "The method 'ipopt' cannot take this problem: it needs all derivatives as sparse "
                "matrices. From products alone, these can: homotopy, auglag, sqp, rsnk."
            )
        comm, problem = start.model.bounds.layout.comm, SerialNlp(start)
        options, duals = {**_DEFAULTS, **_pushes(start), "tol": 1e-5 * tol, **self.options}, []
        if state.mu is not None:
            options |= _WARM | {"mu_init": state.mu}
            duals = problem.whole_duals(state.duals)
        solver = IpoptThread(problem, options, duals)
        try:
            on_root(comm, solver.start)
            while True:
                request, *arguments = on_root(comm, solver.next_request)
                if request == "iterate":
                    z, multipliers, of_bounds, estimate = arguments
                    state.duals = problem.duals(multipliers, of_bounds)
                    state.mu = estimate.complementarity
                    iterate = problem.iterate(z, multipliers, estimate)
                    state.point = iterate.point
                    yield iterate
                    solver.reply(True)
                elif request == "finished":
                    code, text, z, multipliers = arguments
                    iterate = problem.iterate(z, multipliers, None)
                    state.point = iterate.point
                    yield iterate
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
