"""Numbers that tell the entries of a vector apart, however the ranks share them out.

A tag is a whole number that looks random. It is small enough for a float to hold sums of thousands
exactly, so tags can travel through the same gathers as values do.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.linalg.layout import Array

BITS = 40


class Tags(NamedTuple):
    """Those of the control, the state and the constraints."""

    x: Array
    u: Array
    c: Array

    def salted(self, salt: int) -> "Tags":
        """Others, for one of several parts that may be alike."""
        return Tags(*(scrambled(each, salt) for each in self))


def scrambled(*parts: ArrayLike) -> Array:
    """A tag for each combination of whole numbers, by the finalizer of SplitMix64."""
    state = np.zeros(1, np.uint64)
    for part in parts:
        state = state + np.asarray(part).astype(np.int64).view(np.uint64) + np.uint64(1)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return (state >> np.uint64(64 - BITS)).astype(float)
