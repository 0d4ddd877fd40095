"""`--set key=value` becomes an argument of the right type."""

from pathlib import Path
from typing import Literal

import pytest

from pdeopt.cli.exits import CommandError
from pdeopt.cli.parameters import parse_settings


def typed(
    count: int = 1,
    load: float = 1,
    clamp: bool = True,
    label: str = "a",
    limit: float | None = None,
    mesh: Path | None = None,
    element: Literal["P1", "P2"] = "P1",
    size=(1, 2),
    quoted: "float" = 0,
    free=None,
):
    """A signature with every kind of parameter that --set reads."""


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("count=3", 3),
        ("load=2", 2.0),
        ("load=-7e10", -7e10),
        ("clamp=false", False),
        ("label=1=2", "1=2"),
        ("limit=3", 3.0),
        ("limit=None", None),
        ("mesh=part.msh", Path("part.msh")),
        ("mesh=none", None),
        ("element=P2", "P2"),
        ("size=3,4", (3, 4)),
        ("quoted=1", 1.0),
        ("free=0.5", 0.5),
        ("free=steel", "steel"),
    ],
)
def test_a_setting_takes_its_parameters_type(setting, expected):
    (value,) = parse_settings(typed, [setting]).values()
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    "setting", ["count=2.5", "load=nan", "load=", "clamp=2", "limit=high", "element=P3", "size=3"]
)
def test_a_setting_of_the_wrong_type_is_refused(setting):
    with pytest.raises(CommandError, match="must be of type"):
        parse_settings(typed, [setting])


def test_open_keyword_parameters_accept_any_key():
    assert parse_settings(lambda **parameters: None, ["a=1", "b=x"]) == {"a": 1, "b": "x"}
