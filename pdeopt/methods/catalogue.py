"""The methods by name. Importing one here puts it in the catalogue."""

# ruff: noqa: F401
from typing import Any

from pdeopt.core.method import Method
from pdeopt.methods.auglag import AugLag
from pdeopt.methods.homotopy import Homotopy
from pdeopt.methods.ipopt import Ipopt
from pdeopt.methods.lbfgs import Lbfgs
from pdeopt.methods.rom import Rom
from pdeopt.methods.rsnk import Rsnk
from pdeopt.methods.sqp import Sqp
from pdeopt.methods.tron import Tron

METHODS: dict[str, type[Method[Any]]] = {
    each.name: each
    for each in list(globals().values())
    if isinstance(each, type) and issubclass(each, Method) and each is not Method
}
