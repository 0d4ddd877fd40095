"""The methods by name. Importing one here adds it, and messages list them in this order."""

# ruff: noqa: F401, I001
from typing import Any

from pdeopt.core.method import Method

from pdeopt.methods.homotopy import Homotopy
from pdeopt.methods.auglag import AugLag
from pdeopt.methods.tron import Tron
from pdeopt.methods.lbfgs import Lbfgs
from pdeopt.methods.rom import Rom
from pdeopt.methods.sqp import Sqp
from pdeopt.methods.rsnk import Rsnk
from pdeopt.methods.ipopt import Ipopt

METHODS: dict[str, type[Method[Any]]] = {
    each.name: each
    for each in list(globals().values())
    if isinstance(each, type) and issubclass(each, Method) and each is not Method
}
