"""Turn `--set key=value` into the keyword arguments of a model's `problem`."""

import ast
import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from inspect import Parameter
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pdeopt.cli.exits import CommandError


def parse_settings(function: Callable[..., Any], settings: Sequence[str]) -> dict[str, Any]:
    """Read each value as the type of its parameter's annotation, or else of its default.

    Raises:
        CommandError: A setting is malformed, unknown or of the wrong type, or one is missing.
    """
    parameters = _signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    others = next((p for p in parameters if p.kind is p.VAR_KEYWORD), None)

    values = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (key and equals):
            raise CommandError(f"--set takes key=value, not {setting!r}.")
        if (parameter := named.get(key, others)) is None:
            raise CommandError(
                f"Unknown parameter {key!r}. The model takes: {', '.join(named) or 'none'}."
            )
        kind = _type_of(parameter)
        try:
            values[key] = _convert(text, kind)
        except ValueError:
            expected = inspect.formatannotation(kind)
            raise CommandError(f"--set {setting}: {key} must be of type {expected}.") from None

    for name, parameter in named.items():
        if parameter.default is Parameter.empty and name not in values:
            raise CommandError(f"The parameter {name} has no default. Add --set {name}=VALUE.")
    return values


def with_defaults(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """The values of all its parameters, in their order."""
    parameters = _signature(function).parameters.values()
    named = (p for p in parameters if p.name in given or p.default is not Parameter.empty)
    return {parameter.name: parameter.default for parameter in named} | given


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function, eval_str=True)
    except Exception:  # An annotation may name something imported for type checkers alone.
        return inspect.signature(function)


def _type_of(parameter: Parameter) -> Any:
    if parameter.annotation is not Parameter.empty and not isinstance(parameter.annotation, str):
        return parameter.annotation
    if parameter.default is Parameter.empty or parameter.default is None:
        return Any
    return type(parameter.default)


def _convert(text: str, kind: Any) -> Any:
    """The value of type `kind` that `text` spells. Raises ValueError if there is none."""
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        # Text and paths accept anything, so they are tried last.
        for member in sorted(arguments, key=lambda member: member in (str, Path)):
            with suppress(ValueError):
                return _convert(text, member)
        raise ValueError(text)
    if origin is Literal:
        return arguments[[str(choice) for choice in arguments].index(text)]
    if origin in _READERS:
        return _READERS[origin](text)
    value = _literal_or_text(text)
    if origin in (tuple, list):
        if not isinstance(value, tuple | list):
            raise ValueError(text)
        return origin(value)
    return value


def _literal_or_text(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        return text


def _number(text: str) -> float:
    if math.isnan(value := float(text)):
        raise ValueError(text)
    return value


def _word(**meanings: bool | None) -> Callable[[str], bool | None]:
    def read(text: str) -> bool | None:
        if text.lower() not in meanings:
            raise ValueError(text)
        return meanings[text.lower()]

    return read


_READERS: dict[Any, Callable[[str], Any]] = {
    int: int,
    float: _number,
    bool: _word(true=True, false=False),
    NoneType: _word(none=None),
    str: str,
    Path: Path,
    type(Path()): Path,
}
