"""A few design variables that stand for a field: any `Parameters`, or a `FreeForm` box."""

from collections.abc import Sequence
from functools import reduce
from numbers import Integral

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from pdeopt.core.box import Box, Pair
from pdeopt.core.errors import ProblemError
from pdeopt.linalg.layout import Array

_ON_FACE = 1e-10  # As a share of the box's size.


class Parameters:
    """A few design variables of one unit, which couplings spread over controls.

    Args:
        values: The start, the same on every rank.
        bounds: (lower, upper): arrays, numbers or None.

    Attributes:
        values: The start of the next run. A run leaves its design here.
    """

    def __init__(self, values: ArrayLike, bounds: Pair = (None, None)) -> None:
        try:
            self.values = np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise ProblemError(f"Parameters must be numbers, not {values!r}.") from None
        self.bounds = bounds
        box_of(self)


def box_of(parameters: Parameters) -> Box:
    """Check the values and the bounds as the user has left them, and give the bounds."""
    values = parameters.values = np.asarray(parameters.values, dtype=float)
    if not (values.ndim == 1 and len(values) and np.isfinite(values).all()):
        raise ProblemError("Parameters must be a list of finite numbers.")
    return Box.of("bounds", parameters.bounds, 1.0, MPI.COMM_SELF, len(values))


class FreeForm(Parameters):
    """The displacements of a lattice of control points, which carry all within their box along.

    See Sederberg and Parry, "Free-form deformation of solid geometric models". As the source of a
    Coupling it sets a displacement Function. Points outside the box stay where they are.

    Args:
        lower: The box's corner with the least coordinates.
        upper: The opposite corner.
        counts: The number of control points along each axis.
        moves: Which displacements are parameters: booleans that broadcast to (*counts, axes).
            The others are zero.
        degree: That of the splines, along each axis that has enough points for it.
        bounds: (lower, upper) for the parameters.

    Attributes:
        values: The parameters, which start at zero, in the order of the true entries of `moves`.
    """

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        counts: Sequence[int],
        *,
        moves: ArrayLike = True,
        degree: int = 3,
        bounds: Pair = (None, None),
    ) -> None:
        try:
            self._lower, self._upper = np.array([lower, upper], dtype=float)
            is_box = bool(
                np.all((self._lower < self._upper) & np.isfinite(self._upper - self._lower))
            )
        except (TypeError, ValueError):
            is_box = False
        if not (is_box and self._lower.ndim == 1):
            raise ProblemError(
                f"A box needs two finite corners, the second above the first along each axis, "
                f"not {lower!r} and {upper!r}."
            )
        dim = len(self._lower)
        if np.shape(counts) != (dim,) or not all(_is_count(count, 2) for count in counts):
            raise ProblemError(f"`counts` must be {dim} whole numbers >= 2, not {counts!r}.")
        if not _is_count(degree, 1):
            raise ProblemError(f"`degree` must be a whole number >= 1, not {degree!r}.")
        try:
            self._moves = np.broadcast_to(np.array(moves, dtype=bool), (*counts, dim))
        except ValueError:
            raise ProblemError(
                f"`moves` must be booleans that broadcast to the shape {(*counts, dim)}."
            ) from None
        if not self._moves.any():
            raise ProblemError("`moves` lets no control point move.")
        self._degree = degree
        super().__init__(np.zeros(self._moves.sum()), bounds)

    def transfer(self, points: ArrayLike) -> scipy.sparse.csr_array:
        """The matrix from the parameters to the points' displacements, point after point.

        Args:
            points: A row of coordinates for each, as they are before any deformation.
        """
        *counts, dim = self._moves.shape
        rows = np.asarray(points, dtype=float)
        if rows.ndim != 2 or rows.shape[1] != dim or not np.isfinite(rows).all():
            raise ProblemError(
                f"The box has {dim} axes, so it moves rows of {dim} finite coordinates. "
                f"These points have the shape {rows.shape}."
            )
        local = (rows - self._lower) / (self._upper - self._lower)
        is_inside = (abs(local - 0.5) <= 0.5 + _ON_FACE).all(axis=1)
        weights = reduce(_row_products, map(self._splines, local.T.clip(0, 1), counts))
        weights = scipy.sparse.diags_array(1.0 * is_inside) @ weights
        whole = scipy.sparse.kron(weights, scipy.sparse.eye_array(dim), "csr")
        return whole[:, self._moves.ravel()]

    def _splines(self, places: Array, count: int) -> scipy.sparse.csr_array:
        degree = min(self._degree, count - 1)
        knots = np.pad(np.linspace(0, 1, count - degree + 1), degree, "edge")
        if not len(places):
            return scipy.sparse.csr_array((0, count))
        return BSpline.design_matrix(places, knots, degree)


def _row_products(a: scipy.sparse.csr_array, b: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The Kronecker product of each row of one with the same row of the other."""
    repeated = scipy.sparse.kron(a, np.ones((1, b.shape[1])), "csr")
    return repeated.multiply(scipy.sparse.kron(np.ones((1, a.shape[1])), b, "csr"))


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least
