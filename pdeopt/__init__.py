"""PDE-constrained optimization on FEniCSx, from UFL forms to a converged design."""

import importlib
from typing import TYPE_CHECKING, Any

from pdeopt.stack import require_stack

if TYPE_CHECKING:
    from pdeopt.api import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [  # noqa: F405
    "ConvergenceWarning",
    "Homotopy",
    "Integral",
    "Ipopt",
    "Pointwise",
    "Problem",
    "ProblemError",
    "ReducedFunctional",
    "Result",
    "StateSolveError",
    "Status",
    "exp",
    "log",
    "minimize",
    "read_mesh",
    "taylor_test",
]


def __getattr__(name: str) -> Any:
    # Loading the stack takes a second and starts MPI, which `pdeopt --help` has no need of.
    if name not in __all__:
        raise AttributeError(f"module 'pdeopt' has no attribute {name!r}")
    require_stack()
    return getattr(importlib.import_module("pdeopt.api"), name)


def __dir__() -> list[str]:
    return __all__
