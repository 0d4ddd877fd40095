"""A run's report: one HTML page that needs nothing beside it."""

import io
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdeopt.io.files import LAYOUT, REPORT
from pdeopt.io.report.check import check_section, has_fault
from pdeopt.io.report.convergence import (
    mark_remeshings,
    plot_objective,
    plot_quality,
    plot_residuals,
)
from pdeopt.io.report.data import Run, read_run
from pdeopt.io.report.markup import (
    ABSENT,
    Html,
    duration,
    figure,
    image,
    lists,
    note,
    number,
    pictures,
    section,
    span,
    table,
    tag,
    words,
)
from pdeopt.io.report.problem import mesh_section, model_section, scenario_remark, supports_section
from pdeopt.io.report.style import STYLE
from pdeopt.io.report.viewer import script, viewer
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


def write_report(folder: Path) -> Path:
    """Write `folder/report.html` from the folder's other files, and give its path. Serial.

    Raises:
        ProblemError: If the folder is missing, damaged or of a newer format.
        OSError: If the page cannot be written.
    """
    run = read_run(folder)
    code, allowed = script() if run.surface else ("", "'none'")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag(
            "meta", http_equiv="Content-Security-Policy", content=f"{_POLICY}; script-src {allowed}"
        ),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{run.name} – pdeopt report"),
        tag("style", Html(STYLE)),
    )
    sections = (
        *(_verdict, check_section, _design, _constraints, _state),
        *(supports_section, model_section, mesh_section, _convergence, _time, _facts),
    )
    main = tag("main", *_heading(run), *(each(run) for each in sections))
    page = folder / REPORT
    replace_text(
        page, f"<!DOCTYPE html>\n{tag('html', head, tag('body', main, code), lang='en')}\n"
    )
    return page


def _heading(run: Run) -> tuple[str, ...]:
    model, date = run.summary.get("model", {}).get("name"), run.summary.get("date")
    with suppress(TypeError, ValueError):
        date = f"{datetime.fromisoformat(date):%Y-%m-%d %H:%M %Z}".strip()  # type: ignore[arg-type]
    facts = ["pdeopt report", model and f"model {model}", date]
    return note(" · ".join(filter(None, facts))), tag("h1", run.name)


def _verdict(run: Run) -> str:
    summary, status = run.summary, run.summary["status"]
    heading, tone = _VERDICTS.get(status, (f"Not converged: {words(status)}", "bad"))
    if status == "converged" and has_fault(run):
        heading, tone = "Converged, but only on its own mesh", "bad"
    name = summary.get("objective_name")
    figures = {
        f"Objective: {name}" if name else "Objective": number(summary.get("objective"), ".8g"),
        **{label: number(value, ".8g") for label, value in _starts(run).items()},
        "Optimality": number(summary.get("optimality"), ".2g"),
        "Infeasibility": number(summary.get("infeasibility"), ".2g"),
        "Tolerance": number(summary.get("tol")),
        "Iterations": number(summary.get("iterations")),
        "Time": duration(summary.get("seconds")),
        "Method": summary.get("method", ABSENT),
    }
    pairs = (tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items())
    # The check's own words follow in its section.
    repeated = summary.get("check", {}).get("message", "")
    message = tag("p", summary.get("message", "").removesuffix(repeated).rstrip())
    return section(heading, message, tag("dl", *pairs), class_=f"verdict {tone}")


def _starts(run: Run) -> dict[str, float | None]:
    """The objective at the start. After coarser meshes, that is no longer the user's start."""
    first = next((float(value) for value in run.history.objective[:1] if value == value), None)
    start, coarser = run.summary.get("initial_objective", first), run.summary.get("coarser")
    if not coarser:
        return {"At the start" if run.layout is None else "At the start, as fitted": start}
    coarsest = coarser[0].get("initial_objective")
    return {"At the start, on the coarsest mesh": coarsest, "At the start of this mesh": start}


def _convergence(run: Run) -> str:
    history, summary = run.history, run.summary
    if not len(history.iteration):
        return section("Convergence", tag("p", "The run ended before its first iteration."))
    tol = summary.get("tol", 0)
    tol = tol if 0 < tol < math.inf else None
    curves: dict[str, Callable[[Axes], None]] = {
        "objective": lambda axes: plot_objective(axes, history, summary.get("objective_name")),
        "residuals": lambda axes: plot_residuals(axes, history, tol),
    }
    if (run.meshing.quality >= 0).any():
        curves["worst cell's quality"] = lambda axes: plot_quality(axes, history, run.meshing)
    plots = (_plot(f"The {name} at each iteration", draw, run) for name, draw in curves.items())

    remarks, residuals = [], (history.optimality, history.infeasibility)
    if any((values == 0).any() and (values > 0).any() for values in residuals):
        remarks.append("A triangle on the lower edge marks a residual of zero.")
    if count := len(run.meshing.remeshings(history)):
        remarks.append(f"A dotted line marks each remeshing: {count} in all.")
    content = [tag("div", *plots, class_="columns"), note(" ".join(remarks)) if remarks else ""]
    return section("Convergence", *content, *_coarser(run))


def _coarser(run: Run) -> tuple[str, ...]:
    keys = "iterations", "initial_objective", "objective"
    rows = [
        (
            [
                f"{number(row.get('controls'))} controls",
                *(number(row.get(key)) for key in keys),
                words(row["status"]),
            ],
            "",
        )
        for row in run.summary.get("coarser", ())
    ]
    headings = "Mesh", "Iterations", "First objective", "Last objective", "Ending"
    remark = note(
        "These runs came first, and each gave the next its start. The plots leave them out."
    )
    return (tag("h3", "Coarser meshes"), table(headings, rows), remark) if rows else ()


def _plot(description: str, draw: "Callable[[Axes], None]", run: Run) -> str:
    from matplotlib import style  # Late: it is slow to load, and a run may have no folder.
    from matplotlib.figure import Figure

    # The user's own settings may ask for LaTeX, or for a dark page.
    with style.context(["default", {"svg.hashsalt": "pdeopt"}]):
        plot = Figure(figsize=(4.8, 3.2))
        draw(axes := plot.add_axes((0.135, 0.14, 0.84, 0.72)))
        mark_remeshings(axes, run.meshing.remeshings(run.history))
        plot.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return image(svg.getvalue(), "svg+xml", description)


def _design(run: Run) -> str:
    heading = "Design" if run.summary["status"] == "converged" else "Last accepted design"
    content = [pictures(run, "design", "solid")]
    if run.surface:  # The viewer takes the place of a solid's picture. That of a part has its mesh.
        still = pictures(run, "solid")
        content = [viewer(run.surface, still), pictures(run, "design")]
    if values := [tag("li", number(value, ".8g")) for value in run.summary.get("parameters", ())]:
        content += [tag("h3", "Parameters"), tag("ol", *values, start="0")]
    if run.layout is not None:
        link = tag("a", "its own report", href=f"{LAYOUT}/{REPORT}")
        text = tag("p", "The part was fitted to the solid of a density, whose run has ", link, ".")
        content += [tag("h3", "Layout"), text, *map(figure, run.layout)]
    return section(heading, *content) if any(content) else ""


def _state(run: Run) -> str:
    remarks = scenario_remark(run).strip()
    if factors := run.summary.get("magnifications"):
        drawn = " and ".join(map(number, factors.values()))
        remarks = (
            f"The deformed body is drawn with its displacement multiplied by {drawn}. The colours "
            f"give the true size. {remarks}"
        ).strip()
    shown = pictures(run, "deformed", "state")
    return shown and section("State", shown, note(remarks) if remarks else "")


def _constraints(run: Run) -> str:
    rows, shown = run.summary.get("constraints"), pictures(run, "constraint", "multiplier")
    if not rows:
        return shown and section("Constraints", shown)
    headings = "Constraint", "Active", "Multiplier", "Value", "Limit"
    remark = note(
        "A multiplier is summed over its constraint's entries. It is positive at an upper limit "
        "and negative at a lower one: raising the limit by δ changes the optimum by about "
        "−multiplier × δ." + (" Its picture is per unit volume." if shown else "")
    )
    return section("Constraints", table(headings, map(_constraint, rows)), remark, shown)


def _constraint(row: Mapping[str, Any]) -> tuple[list[str], str]:
    size, active = row.get("size"), row.get("active")
    count = f"{number(active)} of {number(size)}"
    if size == 1 and active is not None:
        count = "yes" if active else "no"
    value = span(row.get("least"), row.get("greatest"))
    limit = _limit(row.get("lower"), row.get("upper"))
    texts = [row["name"], count, number(row.get("multiplier"), ".4g"), value, limit]
    return texts, "active" if active else "inactive"


def _limit(lower: float | None, upper: float | None) -> str:
    if lower is None:
        return ABSENT if upper is None else f"≤ {number(upper)}"
    if upper is None:
        return f"≥ {number(lower)}"
    return f"= {number(lower)}" if lower == upper else f"{number(lower)} to {number(upper)}"


def _time(run: Run) -> str:
    timings = {name: s for name, s in run.summary.get("timings", {}).items() if s and s > 0}
    total, rows = sum(timings.values()), []
    for name in sorted(timings, key=lambda name: (name == "other", -timings[name])):
        share = timings[name] / total
        bar = tag("td", tag("div", style=f"width: {share:.1%}"), class_="bar")
        figures = (tag("td", duration(timings[name])), tag("td", f"{share:.0%}"))
        rows.append(tag("tr", tag("th", name), bar, *figures))
    remark = note("On rank 0, without compiling the forms or writing the final output.")
    return section("Where the time went", tag("table", *rows), remark) if rows else ""


def _facts(run: Run) -> str:
    summary = run.summary
    sizes = {**summary.get("sizes", {}), "MPI ranks": summary.get("ranks")}
    counts = summary.get("counts", {})
    tables = {
        "Work": {words(name): number(n) for name, n in counts.items() if n},
        "Size": {words(name): number(n) for name, n in sizes.items() if n is not None},
        "Versions": summary.get("versions"),
    }
    return (content := lists(tables)) and section("The run", content)
