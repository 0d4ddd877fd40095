"""Which of a grid's cell data are tags, in formats that do not tell tags from fields."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.data import Block, Indices, Kind, positions

_MOST_TAGS = 10_000  # integers with more distinct values are a field, such as cell numbers
_UNMARKED = 2.0**64  # legacy DOLFIN's largest size_t, which is -1 in 64 bits


class TagSet(NamedTuple):
    """Whole numbers on the elements of a grid. Unless they are certain, they may be a field."""

    label: str
    blocks: list[Block]
    is_certain: bool

    @property
    def groups(self) -> set[Group]:
        """One for each dimension and number."""
        return {Group(block.kind.dim, block.tags[0]) for block in self.blocks}

    @property
    def names(self) -> dict[Group, str]:
        """A set that makes a single group gives it its name."""
        return dict.fromkeys(self.groups, self.label) if len(self.groups) == 1 else {}


def tag_set(
    label: str,
    values: NDArray[Any],
    runs: list[tuple[Kind, Indices]],
    *,
    is_integer: bool,
    is_alone: bool = False,
) -> list[TagSet]:
    """The set that one value for each element makes, or none unless they are a few whole numbers.

    Args:
        label: The name of the data.
        values: The data.
        runs: The elements in their order, as runs of one kind.
        is_integer: Whether the file declares the data as integers.
        is_alone: Whether the data has a grid to itself.
    """
    is_certain = is_integer or is_alone or label == "gmsh:physical"
    if values.dtype.kind == "f":
        values = np.where(values == _UNMARKED, -1, values)
        if not (is_integer or mesh_text.are_whole(values)):
            return []
    values = integers(values, f"set of tags {label!r}")
    fits = is_certain or np.abs(values).max(initial=0) < 2**31  # unlike a modulus in pascals
    if not fits or len(np.unique(values)) > _MOST_TAGS:
        return []
    ends = np.cumsum([len(nodes) for _, nodes in runs], dtype=int)
    blocks = [
        Block(kind, [tag], nodes[rows])
        for (kind, nodes), tags in zip(runs, np.split(values, ends)[:-1], strict=True)
        for tag, rows in positions(tags).items()
        if (label, tag) != ("gmsh:physical", 0)  # which stands for no group
    ]
    return [TagSet(label, blocks, is_certain)]


def chosen(found: list[TagSet], warnings: list[str]) -> list[TagSet]:
    """Data that may be a field counts as tags where no other set competes with it."""

    def dims(sets: list[TagSet]) -> set[int]:
        return {group.dim for tags in sets for group in tags.groups}

    certain = [tags for tags in found if tags.is_certain]
    varying = [tags for tags in found if not tags.is_certain and len(tags.groups) > 1]
    uniform = [tags for tags in found if not tags.is_certain and len(tags.groups) == 1]
    # Beside any other set, one value in every cell is a field such as a density.
    possible = varying + [tags for tags in uniform if not dims([tags]) & dims(certain + varying)]
    uses = Counter(group for tags in possible for group in tags.groups)
    taken = list(certain)
    for tags in possible:
        if dims([tags]) & dims(certain) or any(uses[group] > 1 for group in tags.groups):
            warnings.append(
                f"the cell data {tags.label!r} is not read as tags, because it is not declared "
                "as integers and other data could be the tags too. Save it as integers, or alone."
            )
        else:
            taken.append(tags)
    return taken


def integers(values: NDArray[Any], what: str) -> Indices:
    """The values, which must be whole numbers."""
    if values.dtype.kind == "f" and not mesh_text.are_whole(values):
        raise ProblemError(f"its {what} holds numbers that are not integers.")
    return values.astype(np.int64, copy=False)
