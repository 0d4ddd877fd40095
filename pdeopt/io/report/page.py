"""A run's report: one HTML page that needs nothing beside it."""

import base64
import html
import io
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdeopt.io.files import REPORT
from pdeopt.io.report.convergence import plot_objective, plot_residuals
from pdeopt.io.report.data import Picture, Run, read_run
from pdeopt.io.report.style import STYLE
from pdeopt.io.whole_file import replace_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The heading of each status, and its class in the style sheet.
_VERDICTS = {
    "converged": ("Converged", "good"),
    "iteration_limit": ("Not converged: the iteration limit was reached", "unfinished"),
    "stopped": ("Not converged: stopped by the callback", "unfinished"),
    "interrupted": ("Not converged: interrupted", "unfinished"),
    "stalled": ("Not converged: no step made progress", "unfinished"),
    "infeasible": ("Not converged: the constraints could not be met", "bad"),
    "unbounded": ("Not converged: the control grows without limit", "bad"),
    "state_failed": ("Not converged: the state could not be solved", "bad"),
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ABSENT = "–"
_SPELLINGS = {"hessian": "Hessian", "kkt": "KKT", "krylov": "Krylov"}
_COLUMNS = ("Active", "Multiplier", "Value", "Limit")


class _Html(str):
    """Finished markup. Any other string is text, which `_tag` escapes."""


def write_report(folder: Path) -> Path:
    """Write `folder/report.html` from the folder's other files, and give its path. Serial.

    Raises:
        ProblemError: If the folder is missing, damaged or of a newer format.
        OSError: If the page cannot be written.
    """
    run = read_run(folder)
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", f"{run.name} – pdeopt report"),
        _tag("style", _Html(STYLE)),
    )
    sections = (_verdict, _convergence, _design, _constraints, _time, _facts)
    main = _tag("main", _note("pdeopt report"), _tag("h1", run.name), *(s(run) for s in sections))
    page = folder / REPORT
    replace_text(page, f"<!DOCTYPE html>\n{_tag('html', head, _tag('body', main), lang='en')}\n")
    return page


def _verdict(run: Run) -> str:
    summary, status = run.summary, run.summary["status"]
    heading, tone = _VERDICTS.get(status, (f"Not converged: {_words(status)}", "bad"))
    figures = {
        "Objective": _number(summary.get("objective"), ".8g"),
        "Optimality": _number(summary.get("optimality"), ".2g"),
        "Infeasibility": _number(summary.get("infeasibility"), ".2g"),
        "Tolerance": _number(summary.get("tol")),
        "Iterations": _number(summary.get("iterations")),
        "Time": _duration(summary.get("seconds")),
        "Method": summary.get("method", _ABSENT),
    }
    pairs = (_tag("div", _tag("dt", name), _tag("dd", text)) for name, text in figures.items())
    message = _tag("p", summary.get("message", ""))
    return _section(heading, message, _tag("dl", *pairs), class_=f"verdict {tone}")


def _convergence(run: Run) -> str:
    if not len(run.history.iteration):
        return _section("Convergence", _tag("p", "The run ended before its first iteration."))
    tol = run.summary.get("tol", 0)
    tol = tol if 0 < tol < math.inf else None
    plots = (
        _plot("The objective at each iteration", lambda axes: plot_objective(axes, run.history)),
        _plot("The residuals at each iteration", lambda a: plot_residuals(a, run.history, tol)),
    )
    residuals = (run.history.optimality, run.history.infeasibility)
    has_zeros = any((values == 0).any() and (values > 0).any() for values in residuals)
    note = _note("A triangle on the lower edge marks a residual of zero.") if has_zeros else ""
    return _section("Convergence", _tag("div", *plots, class_="columns"), note)


def _plot(description: str, draw: "Callable[[Axes], None]") -> str:
    from matplotlib import style  # Late: it is slow to load, and a run may have no folder.
    from matplotlib.figure import Figure

    # The user's own settings may ask for LaTeX, or for a dark page.
    with style.context(["default", {"svg.hashsalt": "pdeopt"}]):
        figure = Figure(figsize=(4.8, 3.2))
        draw(figure.add_axes((0.135, 0.14, 0.84, 0.72)))
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return _image(svg.getvalue(), "svg+xml", description)


def _design(run: Run) -> str:
    pictures = _pictures(run, "design", "solid")
    heading = "Design" if run.summary["status"] == "converged" else "Last accepted design"
    values = [_tag("li", _number(value, ".8g")) for value in run.summary.get("parameters", ())]
    parameters = values and [_tag("h3", "Parameters"), _tag("ol", *values, start="0")]
    return _section(heading, pictures, *parameters) if pictures or parameters else ""


def _constraints(run: Run) -> str:
    rows, pictures = run.summary.get("constraints"), _pictures(run, "constraint", "multiplier")
    if not rows:
        return pictures and _section("Constraints", pictures)
    names = ("Constraint", *_COLUMNS)
    heading = _tag("thead", _tag("tr", *(_tag("th", name) for name in names)))
    table = _tag("table", heading, _tag("tbody", *map(_constraint, rows)), class_="limits")
    note = _note(
        "A multiplier is summed over its constraint's entries. It is positive at an upper limit "
        "and negative at a lower one: raising the limit by δ changes the optimum by about "
        "−multiplier × δ." + (" Its picture is per unit volume." if pictures else "")
    )
    return _section("Constraints", table, note, pictures)


def _constraint(row: Mapping[str, Any]) -> str:
    size, active = row.get("size"), row.get("active")
    count = f"{_number(active)} of {_number(size)}"
    if size == 1 and active is not None:
        count = "yes" if active else "no"
    least, greatest = _number(row.get("least")), _number(row.get("greatest"))
    value = least if least == greatest else f"{least} to {greatest}"
    limit = _limit(row.get("lower"), row.get("upper"))
    texts = (count, _number(row.get("multiplier"), ".4g"), value, limit)
    # A narrow page has no room for columns, and shows each cell under its label.
    cells = (_tag("td", text, data_label=name) for name, text in zip(_COLUMNS, texts, strict=True))
    return _tag("tr", _tag("th", row["name"]), *cells, class_="active" if active else "inactive")


def _limit(lower: float | None, upper: float | None) -> str:
    if lower is None:
        return _ABSENT if upper is None else f"≤ {_number(upper)}"
    if upper is None:
        return f"≥ {_number(lower)}"
    return f"= {_number(lower)}" if lower == upper else f"{_number(lower)} to {_number(upper)}"


def _time(run: Run) -> str:
    timings = {name: s for name, s in run.summary.get("timings", {}).items() if s and s > 0}
    total, rows = sum(timings.values()), []
    for name in sorted(timings, key=lambda name: (name == "other", -timings[name])):
        share = timings[name] / total
        bar = _tag("td", _tag("div", style=f"width: {share:.1%}"), class_="bar")
        figures = (_tag("td", _duration(timings[name])), _tag("td", f"{share:.0%}"))
        rows.append(_tag("tr", _tag("th", name), bar, *figures))
    note = _note("On rank 0, without compiling the forms or writing the final output.")
    return _section("Where the time went", _tag("table", *rows), note) if rows else ""


def _facts(run: Run) -> str:
    summary = run.summary
    sizes = {**summary.get("sizes", {}), "MPI ranks": summary.get("ranks")}
    counts = summary.get("counts", {})
    tables = {
        "Work": {_words(name): _number(n) for name, n in counts.items() if n},
        "Size": {_words(name): _number(n) for name, n in sizes.items() if n is not None},
        "Versions": summary.get("versions"),
    }
    columns = [
        _tag("div", _tag("h3", title), _tag("table", *(_row(*pair) for pair in table.items())))
        for title, table in tables.items()
        if table
    ]
    return _section("The run", _tag("div", *columns, class_="columns facts")) if columns else ""


def _pictures(run: Run, *kinds: str) -> str:
    figures = [_figure(picture) for picture in run.pictures if picture.kind in kinds]
    return _tag("div", *figures, class_="columns") if figures else ""


def _figure(picture: Picture) -> str:
    # The picture bears its title, but in a font that lacks many scripts.
    caption = "" if picture.title.isascii() else _tag("figcaption", picture.title)
    return _tag("figure", _image(picture.png, "png", picture.title), caption)


def _image(content: bytes, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return _tag("img", alt=description, src=source)


def _section(heading: str, *content: str, **attributes: str) -> str:
    return _tag("section", _tag("h2", heading), *content, **attributes)


def _row(name: str, text: str) -> str:
    return _tag("tr", _tag("th", name), _tag("td", text))


def _note(text: str) -> str:
    return _tag("p", text, class_="note")


def _tag(tag: str, /, *content: str, **attributes: str) -> _Html:
    """An element. All markup is made here, so no name of the user's can become any."""
    settings = "".join(
        f' {name.strip("_").replace("_", "-")}="{html.escape(value)}"'
        for name, value in attributes.items()
    )
    if tag in ("img", "meta"):
        return _Html(f"<{tag}{settings}>")
    inside = "".join(part if isinstance(part, _Html) else html.escape(part) for part in content)
    return _Html(f"<{tag}{settings}>{inside}</{tag}>")


def _words(name: str) -> str:
    return " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))


def _number(value: float | None, form: str = ".6g") -> str:
    if value is None:
        return _ABSENT
    return (f"{value:,}" if isinstance(value, int) else f"{value + 0.0:{form}}").replace("-", "−")


def _duration(seconds: float | None) -> str:
    if seconds is None or not math.isfinite(seconds):
        return _ABSENT
    if seconds < 100:
        return f"{seconds:.3f} s" if seconds < 1 else f"{seconds:.3g} s"
    if (whole := round(seconds)) < 3600:
        return f"{whole // 60} min {whole % 60} s"
    return f"{whole // 3600} h {whole % 3600 // 60} min"
