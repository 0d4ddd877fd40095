"""Records: the dataclasses in which a run keeps what it carries from one iterate to the next.

A field of a record holds another record, or a value that is the same on every rank and fit for
JSON, or a distributed array. The type of such an array says how its last axis is laid out, so that
a run can go on with another number of ranks. One Point may be there too: the present iterate, which
the driver saves itself. Whatever would not come back as it was is refused.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, cached_property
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
        TypeError: If it holds what would not come back.
    """
    snapshot, declared = {}, _declared(record.__class__)
    for name in getattr(record, "__dict__", {}).keys() - declared.keys():
        if not isinstance(getattr(type(record), name, None), cached_property):
            raise _refusal(record, name, "it is no field. Give it a type annotation")
    for name, (layout, is_record) in declared.items():
        value = getattr(record, name)
        if layout:
            value = value.pack() if isinstance(value, Packable) else copy(value)
            if not (value is None or (isinstance(value, np.ndarray) and value.dtype == float)):
                raise _refusal(
                    record, name, "it must be one array of floats, with a vector in each row"
                )
            snapshot[f"{prefix}{name}:{layout.value}"] = value
        elif is_dataclass(value):
            snapshot |= snapshot_of(value, f"{prefix}{name}.")
        elif not (isinstance(value, Point) or (is_record and value is None)):
            if not _is_plain(value):
                raise _refusal(
                    record,
                    name,
                    "use numbers, texts, lists and dataclasses, and declare an array as a "
                    "ControlVector, StateVector or ConstraintVector",
                )
            snapshot[prefix + name] = copy(value)
    return snapshot


def restored(record: Any, snapshot: Snapshot, prefix: str = "") -> Any:
    """A copy of the record with the values of a snapshot. A field that it lacks stays as it is."""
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
    # Not by its constructor, which may set fields itself. No cached value of the old ones stays.
    other = object.__new__(type(record))
    for field in fields(record):
        object.__setattr__(other, field.name, changes.get(field.name, getattr(record, field.name)))
    return other


def parts_of(record: Any, prefix: str = "") -> dict[str, Any]:
    """The records and the Points within a record, by their paths."""
    parts: dict[str, Any] = {}
    for field in fields(record):
        path, value = prefix + field.name, getattr(record, field.name)
        if is_dataclass(value):
            parts |= {path: value} | parts_of(value, f"{path}.")
        elif isinstance(value, Point):
            parts[path] = value
    return parts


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


def _is_plain(value: Any) -> bool:
    """Whether JSON gives it back. A long list, such as a run's history, is judged by its ends."""
    if type(value) in (list, tuple):
        return all(map(_is_plain, value if len(value) < 10 else (value[0], value[-1])))
    if type(value) is dict:
        return all(type(key) is str and _is_plain(entry) for key, entry in value.items())
    return type(value) in (type(None), bool, int, float, str) or isinstance(value, np.generic)


def _refusal(record: Any, name: str, remedy: str) -> TypeError:
    return TypeError(f"A checkpoint cannot hold {type(record).__name__}.{name}: {remedy}.")
