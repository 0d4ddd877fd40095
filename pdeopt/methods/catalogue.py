"""The methods by name."""

from pdeopt.core.errors import ProblemError
from pdeopt.methods.homotopy import Homotopy
from pdeopt.methods.ipopt import Ipopt
from pdeopt.methods.method import Method

METHODS: dict[str, type[Method]] = {method.name: method for method in (Homotopy, Ipopt)}


def choose(method: object) -> Method:
    """The method object for what the user asked for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method == "auto":
        return Homotopy()
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    raise ProblemError(
        f"Unknown method {method!r}. Choose from auto, {', '.join(METHODS)}, "
        "or give a method object such as Homotopy()."
    )
