"""Block Jacobi and block Gauss-Seidel iterations, in the coupling variables alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdeopt.composite.coupling.network import Network
from pdeopt.core.errors import StateSolveError
from pdeopt.linalg.layout import Apply, Array, Mask

SOLVERS = ("newton", "gauss-seidel", "jacobi")
ROUNDING = 1e-8  # A change below this that no longer shrinks is rounding error.
_MOST_STAGNANT_SWEEPS = 300
_MOST_SWEEPS = 20_000
_DIVERGENCE = 1e8  # Growth of the change by this factor.


@dataclass(frozen=True)
class Sweep:
    """Each discipline in turn gives its own entries of a new y.

    Attributes:
        steps: For each, those entries and a function from y to a vector that holds them.
        is_jacobi: Whether all see the old y. In a Gauss-Seidel sweep each sees the newest.
    """

    steps: Sequence[tuple[Mask, Apply]]
    is_jacobi: bool

    def __call__(self, y: Array) -> Array:
        """One pass. Collective."""
        new = y
        for entries, step in self.steps:
            new = np.where(entries, step(y if self.is_jacobi else new), new)
        return new


class CouplingNorm:
    """A norm of y in which each field counts by its own size. Collective."""

    def __init__(self, network: Network, *samples: Array, is_dual: bool = False) -> None:
        self._network, box = network, network.couplings
        self.weights = (box.shares(box.is_free) / box.units(*samples) ** 2) ** (
            -1 if is_dual else 1
        )

    def __call__(self, vector: Array) -> float:
        """The length."""
        return float(np.sqrt(self.inner(vector, vector)))

    def inner(self, a: Array, b: Array) -> float:
        """The inner product."""
        return self._network.couplings.layout.dot(self.weights * a, b)

    def failure(self, change: Array, how: str, solver: str) -> StateSolveError:
        """The error that blames the discipline whose values change the most."""
        network, change = self._network, np.nan_to_num(change, nan=1e100).clip(-1e100, 1e100)
        worst = max(network.disciplines, key=lambda each: self(each.responses.mask * change))
        advice = "" if solver == "newton" else ', though solver="newton" may succeed'
        return StateSolveError(
            f"the coupled solve {how}: the values that the discipline '{worst.name}' sends "
            f"do not settle{advice}"
        )


def fixed_point(
    sweep: Sweep, y: Array, norm_of: Callable[[Array, Array], CouplingNorm], tolerance: float
) -> Array:
    """Iterate until a sweep changes y by at most a share of it. Collective.

    Gauss-Seidel sweeps are relaxed as in Irons and Tuck, "A version of the Aitken accelerator for
    computer iteration".
    """
    solver = "jacobi" if sweep.is_jacobi else "gauss-seidel"
    relaxation, last, least, stagnant = 1.0, None, np.inf, 0
    for count in range(_MOST_SWEEPS):
        change = (new := sweep(y)) - y
        if count < len(sweep.steps):  # By then, something has reached every discipline.
            norm, least = norm_of(y, new), np.inf
            first = max(norm(y), norm(new))
        length, size = norm(change), norm(new)
        if length <= tolerance * max(size, tolerance * first):
            return new
        stagnant = 0 if length < least else stagnant + 1
        least = min(least, length)
        if stagnant > 10 and length <= ROUNDING * size:
            return new
        if not length < _DIVERGENCE * least or stagnant > _MOST_STAGNANT_SWEEPS:
            raise norm.failure(change, "diverges", solver)
        if last is not None and not sweep.is_jacobi:
            growth = change - last
            relaxation *= -norm.inner(last, growth) / (norm.inner(growth, growth) or np.inf)
            relaxation = relaxation if abs(relaxation) > 1e-6 else 1.0
        y, last = y + relaxation * change, change
    raise norm.failure(change, f"has not converged in {_MOST_SWEEPS:,} sweeps", solver)
