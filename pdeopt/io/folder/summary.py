"""A run's figures: result.json and history.csv."""

import csv
import io
import json
import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from pdeopt.backend.stack import stack_versions
from pdeopt.core.checks.finer import as_json
from pdeopt.driver.result import Result
from pdeopt.io.files import COARSER_TIMING, HISTORY, SUMMARY, SUMMARY_VERSION
from pdeopt.io.folder.origin import coarser_runs, model_record
from pdeopt.io.whole_file import replace_text

_MOST_PARAMETERS = 200  # that result.json lists


def write_summary(folder: Path, result: Result, facts: Mapping[str, Any]) -> None:
    """Write both files from one rank. The facts join the result's own in result.json."""
    folder.mkdir(parents=True, exist_ok=True)
    summary = {
        "format_version": SUMMARY_VERSION,
        "converged": result.converged,
        "status": result.status.value,
        **{name: getattr(result, name) for name in ("message", "method", "iterations")},
        **{
            name: _finite(getattr(result, name))
            for name in ("objective", "optimality", "infeasibility", "seconds")
        },
        "initial_objective": _finite(result.history[0].objective) if result.history else None,
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
        "model": model_record(),
        "coarser": coarser_runs(folder) if COARSER_TIMING in result.timings else [],
        "counts": dict(result.counts),
        "timings": dict(result.timings),
        **facts,
        "versions": _versions(),
    }
    _write_history(folder / HISTORY, map(asdict, result.history))
    replace_text(folder / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_check(folder: Path, result: Result) -> None:
    """Add the result's check to result.json, with what it adds to the message. From one rank."""
    assert result.check is not None
    summary = json.loads((folder / SUMMARY).read_bytes())
    summary |= {"message": result.message, "check": as_json(result.check)}
    replace_text(folder / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def parameters_of(
    result: Result, design: Sequence[Any], comm: MPI.Comm
) -> list[float | None] | None:
    """The entries of the design that are in no field, if they are few. Collective."""
    if not result.history:
        return None
    if design:
        parts = [part for part in design if not isinstance(part, fem.Function)]
    else:
        parts = comm.allgather(result.x[: _MOST_PARAMETERS + 1])
    if not 0 < sum(map(np.size, parts)) <= _MOST_PARAMETERS:
        return None
    return [_finite(value) for part in parts for value in np.ravel(part)]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _write_history(path: Path, records: Iterable[dict[str, Any]]) -> None:
    rows = [{**record, **record.pop("details")} for record in records]
    leading = ["iteration", "objective", "optimality", "infeasibility", "seconds"]
    columns = dict.fromkeys(
        [*leading, *(name for row in rows for name in row if name != "details")]
    )
    writer = csv.DictWriter(text := io.StringIO(), columns, extrasaction="ignore")
    writer.writerow({name: _as_text(name) for name in columns})
    writer.writerows(rows)
    replace_text(path, text.getvalue())


def _as_text(name: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _versions() -> dict[str, str]:
    return {
        **{name: metadata.version(name) for name in ("pdeopt", "numpy", "scipy")},
        **stack_versions(),
        "python": platform.python_version(),
    }
