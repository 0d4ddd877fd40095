"""The entries of result.json that the report shows, each with a test of its type."""

from collections.abc import Callable
from typing import Any

type _Test = Callable[[Any], bool]


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _number(value: Any) -> bool:
    return value is None or type(value) is float or (type(value) is int and abs(value) < 2**63)


def _flag(value: Any) -> bool:
    return isinstance(value, bool)


def _anything(_: Any) -> bool:
    return True


def _each(test: _Test) -> _Test:
    return lambda table: isinstance(table, dict) and all(map(test, table.values()))


def _list(test: _Test) -> _Test:
    return lambda values: isinstance(values, list) and all(map(test, values))


def _record(*required: str, **tests: _Test) -> _Test:
    """The required entries are texts. The others may be absent or null."""
    return lambda row: (
        isinstance(row, dict)
        and all(_text(row.get(name)) for name in required)
        and all(row.get(name) is None or test(row[name]) for name, test in tests.items())
    )


def _numbers(*names: str) -> dict[str, _Test]:
    return dict.fromkeys(names, _number)


_CONSTRAINT = _record(
    "name", **_numbers("size", "active", "least", "greatest", "lower", "upper", "multiplier")
)
_MESH = _record(
    "cell_type",
    file=_text,
    extent=_list(lambda ends: _list(_number)(ends) and len(ends) == 2),
    quality=_each(_number),
    groups=_list(_record(name=_text, **_numbers("tag", "dimension", "entities"))),
    elements=_each(_text),
    **_numbers("dimension", "degree", "cells", "vertices"),
)
_ACTING = "label", "field", "where"
_CHECKED = _record(
    "name",
    where=_list(_number),
    holds=_flag,
    **_numbers("limit", "seen", "checked", "excess", "case"),
)

ENTRIES: dict[str, _Test] = {
    **dict.fromkeys(("status", "message", "method", "date", "objective_name"), _text),
    **_numbers("objective", "initial_objective", "optimality", "infeasibility", "tol"),
    **_numbers("iterations", "seconds", "ranks", "scenarios"),
    **dict.fromkeys(("counts", "sizes", "timings", "magnifications"), _each(_number)),
    **dict.fromkeys(("versions", "pictures"), _each(_text)),
    **dict.fromkeys(("files", "unread_loads"), _list(_text)),
    "parameters": _list(_number),
    "constraints": _list(_CONSTRAINT),
    "model": _record("name", parameters=_each(_anything)),
    "constants": _each(_anything),
    "coarser": _list(
        _record("status", **_numbers("controls", "iterations", "initial_objective", "objective"))
    ),
    "meshes": _list(_MESH),
    "supports": _list(
        _record(
            *_ACTING, components=_list(_text), controlled=_flag, **_numbers("least", "greatest")
        )
    ),
    "loads": _list(
        _record(*_ACTING, resultant=_list(_number), magnitude=_number, varies_with=_list(_text))
    ),
    "check": _record(
        "message",
        analysis=_text,
        states=_number,
        objective=_each(_number),
        constraints=_list(_CHECKED),
        holds=_flag,
    ),
}
