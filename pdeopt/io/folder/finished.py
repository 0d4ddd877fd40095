"""A finished run, read back from its folder."""

import csv
import io
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.checks.finer import from_json
from pdeopt.core.errors import ProblemError
from pdeopt.driver.result import Record, Result, Status, with_plotter
from pdeopt.io.files import CHECKPOINTS, COARSER, COARSER_TIMING, DESIGN, HISTORY, SUMMARY
from pdeopt.io.folder.archive import DamagedError, read_archive
from pdeopt.io.folder.solutions import Solution
from pdeopt.io.report.data import read_figures, read_pictures
from pdeopt.io.report.plotter import Plotter

_FIGURES = "objective", "optimality", "infeasibility", "seconds"
_ENTRIES = *_FIGURES, "message", "method", "tol", "iterations", "counts", "timings"


def read_finished(folder: Path) -> tuple[Result, Solution | None]:
    """A run's Result with whole vectors, and its solution unless its start had no state.

    Raises:
        ProblemError: If the run has not ended, or its files are damaged or of a later format.
    """
    titles = read_figures(folder)[0].get("pictures", {})
    designs = read_pictures(folder, {n: titles[n] for n in titles if n.startswith("design")})
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        history = _history((folder / HISTORY).read_text("utf-8-sig"))
        solution = _solution(folder, summary, len(history))
        has_coarser = COARSER_TIMING in summary["timings"] and (folder / COARSER / SUMMARY).exists()
        entries: dict[str, Any] = {
            n: np.nan if summary[n] is None else summary[n] for n in _ENTRIES
        }
        result = Result(
            status=Status(summary["status"]),
            **entries,
            x=solution.x if solution else np.zeros(0),
            multipliers=solution.multipliers if solution else [],
            history=history,
            coarser=read_finished(folder / COARSER)[0] if has_coarser else None,
            check=from_json(summary["check"]) if "check" in summary else None,
        )
    except ProblemError:
        raise
    except DamagedError as error:
        raise ProblemError(f"{error}.") from None
    except (KeyError, TypeError, ValueError) as error:
        fault = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise ProblemError(f"The run in {folder} is damaged: {fault}.") from None
    return with_plotter(result, Plotter(None, result.tol, [each.png for each in designs])), solution


def _history(text: str) -> list[Record]:
    records = []
    for row in csv.DictReader(io.StringIO(text, newline="")):
        numbers = {name.removeprefix("'"): float(cell) for name, cell in row.items() if cell}
        figures = {name: numbers.pop(name) for name in _FIGURES}
        records.append(Record(int(numbers.pop("iteration")), details=numbers, **figures))
    return records


def _solution(folder: Path, summary: Mapping[str, Any], rows: int) -> Solution | None:
    """That of the run which result.json describes, and which has so many iterates."""
    checkpoints = _checkpoints(folder)
    if any(len(each["history"]) > rows for each in checkpoints):
        raise ProblemError(
            f"The run in {folder} has not ended: it was resumed, and its checkpoint is later than "
            f"its {SUMMARY}. If it was killed, go on with resume=True (--resume)."
        )
    if not rows:
        return None
    is_expected = DESIGN in summary["files"]
    design = read_archive(folder / DESIGN) if is_expected and (folder / DESIGN).exists() else {}
    if solution := Solution.of(design):
        return solution
    last = next((each for each in checkpoints if len(each["history"]) == rows), None)
    if last is None or (is_expected and not design):
        lost = DESIGN if is_expected and not design else f"a whole {CHECKPOINTS[0]}"
        raise ProblemError(
            f"The run in {folder} is incomplete: it lacks {lost}, which holds its design. "
            "If it has a checkpoint, resume=True (--resume) writes the results anew."
        )
    return Solution.of_checkpoint(last, design, summary)


def _checkpoints(folder: Path) -> list[dict[str, Any]]:
    """The latest that is whole, if there is one."""
    for name in CHECKPOINTS:
        with suppress(DamagedError):
            return [read_archive(folder / name)]
    return []
