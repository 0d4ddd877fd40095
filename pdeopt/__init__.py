"""PDE-constrained optimization on FEniCSx, from UFL forms to a converged design."""

import importlib
import pkgutil
import sys
from typing import TYPE_CHECKING, Any

from pdeopt.backend.stack import require_stack

if TYPE_CHECKING:
    from pdeopt.api import *  # noqa: F403

# `from pdeopt import cli` asks for the attribute first, and must not load the stack for it.
_MODULES = {module.name for module in pkgutil.iter_modules(sys.modules[__name__].__path__)}
_MODULES = (_MODULES | {"meshes", "models"}) - {"topology"}


def __getattr__(name: str) -> Any:
    # Loading the stack takes a second and starts MPI, which `pdeopt --help` has no need of.
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pdeopt")
    if name == "__all__" or not (name.startswith("_") or name in _MODULES):
        require_stack()
        api = importlib.import_module("pdeopt.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'pdeopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
