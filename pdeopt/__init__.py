"""PDE-constrained optimization on FEniCSx, from UFL forms to a converged design."""

import importlib
from typing import TYPE_CHECKING, Any

from pdeopt.stack import require_stack

if TYPE_CHECKING:
    from pdeopt.api import *  # noqa: F403

_SUBPACKAGES = ("api", "cli", "core", "fem", "io", "linalg", "meshes", "methods", "models", "solve")


def __getattr__(name: str) -> Any:
    # Loading the stack takes a second and starts MPI, which `pdeopt --help` has no need of.
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pdeopt")
    if name == "__all__" or not (name.startswith("_") or name in _SUBPACKAGES):
        require_stack()
        api = importlib.import_module("pdeopt.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'pdeopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
