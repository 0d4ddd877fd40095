"""An order of a vector's entries that no number of ranks changes."""

import hashlib
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt.core.abilities.state import Structure
from pdeopt.core.model import Model
from pdeopt.core.tags import BITS
from pdeopt.fem.tags import tags_of
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array, Layout


class Order:
    """The entries of one kind of vector, sorted by their two tags. Collective.

    Attributes:
        places: Where this rank's entries come in that order.
        shares: A number between 0 and 1 for each of them.
        sorting: On rank 0, the entries of all ranks in that order, by their global numbers.
        digest: Changes with the set of tags.
    """

    def __init__(self, layout: Layout, first: Array, second: Array) -> None:
        self.layout, self.shares, comm = layout, first / 2**BITS % 1, layout.comm
        tags = collected(comm, np.array([first, second]), axis=1)
        self.sorting = np.lexsort(tags)
        places = np.split(np.argsort(self.sorting), layout.offsets[1:-1])
        self.places = comm.scatter(places)
        self.digest = comm.bcast(hashlib.sha256(tags[:, self.sorting].tobytes()).hexdigest())

    def whole(self, rows: Array) -> Array:
        """On rank 0, the sorted entries of all ranks. A method may have no use for a kind."""
        gathered = collected(self.layout.comm, rows, axis=-1)
        return gathered[..., self.sorting] if gathered.shape[-1] else gathered

    def sums(self, values: Array) -> list[float]:
        """A weighted size that feels the signs too, and the number of infinite entries."""
        sizes = (1 + self.shares) * np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
        return [self.layout.sum(sizes * (1 + (values > 0))), self.layout.sum(np.isinf(values))]


def orders_of(model: Model) -> dict[str, Order]:
    """Those of a model's vectors "x", "u" and "c". Collective."""
    structure, comm = Structure.required_of(model), model.bounds.layout.comm
    tags = zip("xuc", structure.tags(0), structure.tags(1), strict=True)
    return {kind: Order(Layout(comm, len(a)), a, b) for kind, a, b in tags}


def order_in(spaces: Sequence[fem.FunctionSpace]) -> Order:
    """That of the degrees of freedom of some spaces, end to end. Collective."""
    first, second = (tags_of(spaces, seed) for seed in (0, 1))
    return Order(Layout(spaces[0].mesh.comm, len(first)), first, second)
