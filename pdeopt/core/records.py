"""What a method carries from one iterate to the next, so that a run can be taken up again.

A name that ends in ":x", ":u", ":c" or ":xc" is that of an array whose last axis is laid out like
the control, the state, the constraints, or the first and the last end to end. Any other value is
the same on every rank, and fit for JSON. The names are part of the checkpoint format.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

type Snapshot = Mapping[str, Any]


class Memory:
    """Gives a method back what it had, and takes note of what it has.

    Args:
        earlier: What it had. A name that is missing there keeps its first value.
    """

    def __init__(self, earlier: Snapshot | None = None) -> None:
        self.is_resumed, self._earlier = earlier is not None, earlier or {}
        self._owners: dict[str, object] = {}
        self._notes: dict[str, Any] = {}

    def keeps[T](self, name: str, owner: T) -> T:
        """Restore and follow the attributes that a class lists in its text `lasting`."""
        self._owners[name] = owner
        for key, holder, attribute in _attributes(name, owner):
            if key in self._earlier:
                setattr(holder, attribute, self._earlier[key])
        return owner

    def recall(self, name: str, default: Any = None) -> Any:
        """The value last noted before the run was cut short."""
        return self._earlier.get(name, default)

    def note(self, values: Snapshot) -> None:
        """Set values that belong to no object."""
        self._notes.update(values)

    def snapshot(self) -> dict[str, Any]:
        """All of it, as it is now."""
        places = (place for owner in self._owners.items() for place in _attributes(*owner))
        return self._notes | {key: copy(getattr(*place)) for key, *place in places}


def _attributes(name: str, owner: object) -> Iterator[tuple[str, Any, Any]]:
    for entry in getattr(owner, "lasting", "").split():
        key, attribute = f"{name}.{entry.lstrip('_')}", entry.partition(":")[0]
        if ":" not in entry and hasattr(part := getattr(owner, attribute), "lasting"):
            yield from _attributes(key, part)
        else:
            yield key, owner, attribute
