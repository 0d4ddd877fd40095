"""Evaluating a problem at points that no method has asked for."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from pdeopt.core.errors import StateSolveError


@contextmanager
def tentatively() -> Iterator[None]:
    """Leave the block in silence if the problem has no value there, as at `math.log(0)`."""
    with suppress(StateSolveError, ArithmeticError, ValueError), np.errstate(all="ignore"):
        yield
