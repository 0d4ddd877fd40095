"""Records: the dataclasses in which a run keeps what it carries from one iterate to the next.

A field of a record holds another record, or a value that is the same on every rank and fit for
JSON, or a distributed array. The type of such an array says how its last axis is laid out, so that
a run can go on with another number of ranks. A Point may be there too, but is left out of a
snapshot: it stands for the present iterate, which the driver saves.

A record keeps its shape: one within it that is None in the first state stays None.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from functools import cache
from typing import Annotated, Any, TypeAliasType, get_args, get_type_hints

import numpy as np

from pdeopt.core.point import Point
from pdeopt.linalg.layout import Array


class Like(Enum):
    """What the last axis of an array is laid out like."""

    CONTROL = "x"
    STATE = "u"
    CONSTRAINTS = "c"
    CONTROL_AND_CONSTRAINTS = "xc"


type ControlVector = Annotated[Array, Like.CONTROL]
type StateVector = Annotated[Array, Like.STATE]
type ConstraintVector = Annotated[Array, Like.CONSTRAINTS]

# The values of a record by their paths, such as "region.radius". That of an array ends in its
# layout, as "barriers.z:x" does.
type Snapshot = Mapping[str, Any]


class Packable(ABC):
    """Vectors that are put into one array only for a snapshot, because that takes work."""

    @abstractmethod
    def pack(self) -> Array | None:
        """The array, or None if there is nothing to keep. Collective."""

    @abstractmethod
    def unpack(self, rows: Array) -> None:
        """Take in such an array. Collective."""


def snapshot_of(record: Any, prefix: str = "") -> dict[str, Any]:
    """A copy of all that a record holds. Collective.

    Raises:
        TypeError: If a field holds what cannot be saved.
    """
    snapshot = {}
    for name, (layout, is_record) in _declared(record.__class__).items():
        value = getattr(record, name)
        if layout:
            snapshot[f"{prefix}{name}:{layout.value}"] = (
                value.pack() if isinstance(value, Packable) else _copied(value)
            )
        elif is_dataclass(value):
            snapshot |= snapshot_of(value, f"{prefix}{name}.")
        elif not (isinstance(value, Point) or (is_record and value is None)):
            if not _is_plain(value):
                raise TypeError(
                    f"A checkpoint cannot hold the {type(value).__name__} in "
                    f"{type(record).__name__}.{name}. Use numbers, texts, lists and dataclasses, "
                    "and declare an array as a ControlVector, StateVector or ConstraintVector."
                )
            snapshot[prefix + name] = copy(value)
    return snapshot


def restored(record: Any, snapshot: Snapshot, prefix: str = "") -> Any:
    """The record with the values of a snapshot. A field that is not there keeps its own."""
    changes = {}
    for name, (layout, _) in _declared(record.__class__).items():
        value, path = getattr(record, name), prefix + name + (f":{layout.value}" if layout else "")
        if isinstance(value, Packable):
            if snapshot.get(path) is not None:
                value.unpack(snapshot[path])
        elif is_dataclass(value):
            changes[name] = restored(value, snapshot, f"{path}.")
        elif path in snapshot:
            changes[name] = snapshot[path]
    return replace(record, **changes)


def shape_of(record: Any, prefix: str = "") -> set[str]:
    """The paths of the records within a record."""
    parts = {prefix + field.name: getattr(record, field.name) for field in fields(record)}
    records = {path: part for path, part in parts.items() if is_dataclass(part)}
    return set(records).union(*(shape_of(part, f"{path}.") for path, part in records.items()))


@cache
def _declared(kind: Any) -> dict[str, tuple[Like | None, bool]]:
    """For each field, its layout if it has one, and whether it may hold a record."""
    hints, declared = get_type_hints(kind, include_extras=True), {}
    for field in fields(kind):
        terms = list(_terms(hints[field.name]))
        layout = next((term for term in terms if isinstance(term, Like)), None)
        declared[field.name] = layout, any(map(is_dataclass, terms))
    return declared


def _terms(hint: Any) -> Iterator[Any]:
    """A type, and all that it is made of."""
    yield hint
    for part in [hint.__value__] if isinstance(hint, TypeAliasType) else get_args(hint):
        yield from _terms(part)


def _copied(vectors: Any) -> Array | None:
    return None if vectors is None else np.array(vectors, dtype=float)


def _is_plain(value: Any) -> bool:
    """A list is judged by its first entry, as the history of a run may be long."""
    if isinstance(value, list | tuple | dict):
        entries = value.values() if isinstance(value, dict) else value
        return all(map(_is_plain, value[:1] if isinstance(value, list) else entries))
    return value is None or isinstance(value, int | float | str | np.generic)
