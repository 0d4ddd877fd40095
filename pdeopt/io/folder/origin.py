"""What a run began with: the model and its parameters, and the runs on coarser meshes."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from pdeopt.io.files import COARSER, SUMMARY

_model: ContextVar[dict[str, Any] | None] = ContextVar("model", default=None)


@contextmanager
def of_model(name: str, parameters: Mapping[str, Any]) -> Iterator[None]:
    """Record every run within as one of this model."""
    token = _model.set({"name": name, "parameters": {k: _plain(v) for k, v in parameters.items()}})
    try:
        yield
    finally:
        _model.reset(token)


def model_record() -> dict[str, Any] | None:
    """The model's entry in result.json: that of `of_model`, or else the running script's name."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    if model := _model.get():
        return model
    if script is None:  # a notebook, or a prompt
        return None
    path = Path(script)
    return {"name": path.parent.name if path.stem == "__main__" else path.name, "parameters": {}}


def coarser_runs(folder: Path) -> list[dict[str, Any]]:
    """A row for each run below a folder's own, the coarsest first. Serial.

    They are read from their folders, because a resumed run has not seen them.
    """
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads((folder / COARSER / SUMMARY).read_bytes())
        row = {
            key: summary.get(key)
            for key in ("status", "iterations", "initial_objective", "objective")
        }
        return [*summary.get("coarser", ()), row | {"controls": summary["sizes"]["controls"]}]
    return []


def _plain(value: Any) -> Any:
    """As JSON can hold it. A record may be passed on, so it tells no folder of this machine."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        number = int(value) if isinstance(value, Integral) else float(value)
        return number if math.isfinite(number) else str(number)
    if isinstance(value, str | os.PathLike):
        text = os.fsdecode(value)
        return Path(text).name if Path(text).is_absolute() else text
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return getattr(value, "__name__", None) or f"a {type(value).__name__}"
