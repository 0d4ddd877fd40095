"""A record comes back from its snapshot, or says which of its fields cannot be saved."""

import json
from dataclasses import dataclass, field, make_dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pdeopt.core.records import ControlVector, StateVector, restored, snapshot_of


@dataclass(frozen=True)
class Inner:
    rows: StateVector | None = None
    flag: bool = False


@dataclass
class Outer:
    x: ControlVector
    limit: float | None = 1.0
    entries: list[float] = field(default_factory=list)
    inner: Inner = field(default_factory=Inner)
    unused: Inner | None = None


numbers = st.floats(allow_nan=False)


@given(arrays(float, 3, elements=numbers), st.none() | numbers, st.lists(numbers), st.booleans())
def test_a_record_comes_back_whole(x, limit, entries, flag):
    snapshot = snapshot_of(Outer(x, limit, entries, Inner(np.array([x, x]), flag)))
    assert set(snapshot) == {"x:x", "limit", "entries", "inner.rows:u", "inner.flag"}
    plain = json.loads(json.dumps({k: v for k, v in snapshot.items() if ":" not in k}))
    back = restored(Outer(np.zeros(3)), snapshot | plain)
    assert (back.limit, back.entries, back.inner.flag, back.unused) == (limit, entries, flag, None)
    assert np.array_equal([back.x, *back.inner.rows], [x, x, x])


def test_a_snapshot_does_not_follow_later_steps():
    snapshot = snapshot_of(record := Outer(np.zeros(2)))
    record.x += 1
    record.entries.append(1.0)
    assert (snapshot["x:x"].tolist(), snapshot["entries"]) == ([0, 0], [])


def test_one_record_in_two_places_comes_back_as_two():
    pair = make_dataclass("Pair", [("first", Outer), ("second", Outer)])(*[Outer(np.zeros(1))] * 2)
    back = restored(pair, {"first.limit": 2.0, "second.limit": 3.0})
    assert (back.first.limit, back.second.limit, pair.first.limit) == (2, 3, 1)


def test_a_field_that_an_older_snapshot_lacks_keeps_its_first_value():
    back = restored(Outer(np.zeros(2), limit=5.0), {"entries": [2.0], "unknown": 1})
    assert (back.limit, back.entries) == (5.0, [2.0])


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *((object, each) for each in (np.ones(1), [None, np.ones(1)], {1.0}, {1: 1.0}, print)),
        *((ControlVector, each) for each in (0.0, [np.ones(2)], np.ones(2, bool))),
        (dict[str, ControlVector], {"s": np.ones(2)}),
    ],
)
def test_what_would_not_come_back_is_named(kind, value):
    with pytest.raises(TypeError, match=r"cannot hold State\.previous"):
        snapshot_of(make_dataclass("State", [("previous", kind)])(value))


def test_an_attribute_that_is_no_field_is_named():
    record = Outer(np.zeros(1))
    record.count = 3
    with pytest.raises(TypeError, match=r"Outer\.count: it is no field"):
        snapshot_of(record)


def test_a_field_that_the_record_sets_itself_comes_back():
    @dataclass
    class Counter:
        count: int = field(init=False)

        def __post_init__(self):
            self.count = 0

    assert restored(Counter(), {"count": 3}).count == 3
