"""Limits on a distributed vector, and the fields that it is made of."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.errors import ProblemError, together
from pdeopt.linalg.layout import Array, Indices, Layout, Mask
from pdeopt.linalg.metric import Metric

type Pair = tuple[ArrayLike | None, ArrayLike | None]

_FEW = 30  # Each field costs solves to measure.


@dataclass(frozen=True)
class Box:
    """The controls or the constraint values: their limits, and how to measure them. Collective.

    Attributes:
        lower: The lower limits, -inf where there is none.
        upper: The upper limits. An entry with lower = upper is fixed, or an equality.
        metric: The inner product.
        fields: For each entry, the number of its field. A field's entries share one unit.
            None if every entry may have a unit of its own.
    """

    HUGE: ClassVar[float] = 1e19  # A limit beyond this says nothing about the size of the values.

    lower: Array
    upper: Array
    metric: Metric
    fields: Indices | None = None

    @classmethod
    def of(
        cls,
        name: str,
        pair: Pair,
        weights: ArrayLike | None,
        comm: MPI.Comm,
        size: int | None = None,
    ) -> Self:
        """From a user's (lower, upper). With weights, the entries make one field."""

        def broadcast() -> list[Array]:
            try:
                lower, upper = pair
                given = [(lower, -np.inf), (upper, np.inf), (weights, 1.0)]
                arrays = [
                    np.array(default if a is None else a, float, ndmin=1) for a, default in given
                ]
                (count,) = (
                    np.broadcast_shapes(*(a.shape for a in arrays)) if size is None else (size,)
                )
                return [np.broadcast_to(array, count).copy() for array in arrays]
            except (TypeError, ValueError):
                raise ProblemError(
                    f"`{name}` must be (lower, upper). Each, like the weights, must be None, "
                    "a number, or an array with a value for each entry that this rank owns."
                ) from None

        lower, upper, volumes = together(comm, broadcast)
        layout = Layout(comm, len(volumes))
        if layout.any(~(volumes > 0) | np.isinf(volumes)):
            raise ProblemError(f"The weights that go with `{name}` must be positive and finite.")
        box = cls(
            lower,
            upper,
            Metric(layout, volumes),
            None if weights is None else np.zeros(layout.owned, int),
        )
        box.check(name)
        return box

    @property
    def layout(self) -> Layout:
        """How the entries are shared among the ranks."""
        return self.metric.layout

    @property
    def is_free(self) -> Mask:
        """The entries that are not fixed."""
        return self.lower < self.upper

    @property
    def is_limited(self) -> Mask:
        """The entries that have a limit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def limited_count(self) -> int:
        """How many entries have a limit, on all ranks."""
        return int(self.layout.sum(self.is_limited))

    @property
    def groups(self) -> Indices:
        """The fields. Without any, each of a few entries makes one, and many make one together."""
        own = self.layout.indices * (self.layout.size <= _FEW)
        return own if self.fields is None else self.fields

    def each_field(self) -> Iterator[Mask]:
        """The entries of one field after another; all at once if there are no fields."""
        return (self._numbers == number for number in range(self._count))

    def shares(self, counted: Mask) -> Array:
        """The weights of the counted entries, scaled to sum to one in each field."""
        weights = self.metric.weights * counted
        return weights / np.maximum(self._totals(weights), np.finfo(float).tiny)

    def sizes(self, values: Array, counted: Mask) -> Array:
        """For each entry, the root mean square over its field; its own size if it has no field."""
        if self.fields is None:
            return np.abs(values)
        sizes = np.where(counted, np.abs(values), 0.0)
        most = self.largest(sizes, counted)  # The squares themselves could overflow.
        shares = sizes / np.where(most > 0, most, 1.0)
        return most * np.sqrt(self._totals(self.shares(counted) * shares**2))

    def largest(self, values: Array, counted: Mask, initial: float = 0.0) -> Array:
        """For each entry, the largest value in its field; its own if it has no field."""
        if self.fields is None:
            return values
        most = np.full(self._count, initial)
        np.maximum.at(most, self.fields[counted], values[counted])
        self.layout.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        return most[self.fields]

    def least(self, values: Array, counted: Mask) -> Array:
        """The same for the least value."""
        return -self.largest(-values, counted, -np.inf)

    def units(self, *samples: Array) -> Array:
        """For each entry, its field's largest size. A field that is zero borrows the largest."""
        sizes: Array = np.maximum.reduce([self.sizes(sample, self.is_free) for sample in samples])
        return np.where(sizes > 0, sizes, self.layout.max(sizes) or 1.0)

    def widest(self, counted: Mask) -> Array:
        """For each entry, the largest size of a limit in its field, or of its own limits."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return self.largest(np.where(reach < self.HUGE, reach, np.inf), counted)

    def nearest(self, values: Array) -> Array:
        """The limit that each value is nearest to; the value itself if it has none."""
        is_lower = np.abs(values - self.lower) < np.abs(values - self.upper)
        return np.where(self.is_limited, np.where(is_lower, self.lower, self.upper), values)

    def gaps(self, values: Array, multipliers: Array) -> Array:
        """The distances to the limits that multipliers press on: the upper where positive."""
        return np.abs(values - np.where(multipliers > 0, self.upper, self.lower))

    def project(self, values: Array) -> Array:
        """The nearest values within the limits."""
        return np.clip(values, self.lower, self.upper)

    def violation(self, values: Array) -> Array:
        """How far the values lie beyond the limits: positive above, negative below."""
        return values - self.project(values)

    def equality_violation(self, values: Array) -> Array:
        """The same for the equalities alone, with zeros in the other entries."""
        return np.where(self.is_free, 0.0, values - self.lower)

    def inward(self, values: Array, lengths: Array) -> Array:
        """Steps of at most these lengths within the limits: upward where there is room."""
        up, down = (
            np.minimum(self.upper - values, lengths),
            np.minimum(values - self.lower, lengths),
        )
        return np.where(up >= down, up, -down)

    def check(self, what: str) -> None:
        """Raise a ProblemError unless some value lies within the limits."""
        if self.layout.any(np.isnan(self.lower) | np.isnan(self.upper)):
            raise ProblemError(f"The {what} hold NaN. Use None or infinity for no limit.")
        crossed = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if count := int(self.layout.sum(crossed)):
            pairs = zip(self.lower[crossed][:1], self.upper[crossed][:1], strict=True)
            lower, upper = next(p for ps in self.layout.comm.allgather(list(pairs)) for p in ps)
            raise ProblemError(
                f"The {what} are crossed in {count} of {self.layout.size} entries: no value lies "
                f"above the lower {lower:g} and below the upper {upper:g}. Give (lower, upper)."
            )

    @cached_property
    def _numbers(self) -> Indices:
        return np.zeros(self.layout.owned, dtype=int) if self.fields is None else self.fields

    @cached_property
    def _count(self) -> int:
        return int(self.layout.max(1.0 + self._numbers))

    def _totals(self, values: Array) -> Array:
        sums = np.bincount(self._numbers, values, minlength=self._count)
        return self.layout.total(sums)[self._numbers]
