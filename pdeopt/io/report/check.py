"""What the report says of the check by a finer analysis, or of its absence."""

from collections.abc import Mapping
from typing import Any

from pdeopt.io.report.data import Run
from pdeopt.io.report.markup import ABSENT, note, number, section, table, tag, vector

_HEADINGS = "Quantity", "Optimizer saw", "Finer analysis", "Limit", "Excess", "Where"


def has_fault(run: Run) -> bool:
    """Whether a finer analysis was made, and has found one."""
    check = run.summary.get("check", {})
    return bool(check.get("analysis")) and not check.get("holds")


def check_section(run: Run) -> str:
    """It follows the verdict, since a converged design may still not hold."""
    check = run.summary.get("check")
    if check is None:
        text = "No check by a finer analysis was made."
        if run.pictures or "meshes" in run.summary:
            text += (
                " The figures on this page are those of the mesh that the design was optimized on,"
                " which may understate its peaks."
            )
        return section("Not checked", tag("p", text), class_="verdict unknown")
    if not check.get("analysis"):
        return section("Not checked", tag("p", check["message"]), class_="verdict unfinished")

    objective, constraints = check.get("objective") or {}, check.get("constraints") or ()
    values = number(objective.get("seen")), number(objective.get("checked"))
    name = run.summary.get("objective_name", "objective")
    rows = [([name, *values, ABSENT, ABSENT, ABSENT], ""), *map(_constraint, constraints)]
    how = (
        f"Checked with {check['analysis']}. The finer one has {number(check.get('states'))} states."
    )
    if constraints:
        how += " Each constraint is given at its worst. A negative excess is a margin."
    heading = "The design fails its check" if has_fault(run) else "The design passes its check"
    return section(
        heading,
        tag("p", check["message"]),
        table(_HEADINGS, rows, "wrapped"),
        note(how),
        class_=f"verdict {'bad' if has_fault(run) else 'good'}",
    )


def _constraint(row: Mapping[str, Any]) -> tuple[list[str], str]:
    places = [vector(_rounded(row["where"]), ".4g")] if row.get("where") else []
    places += [] if row.get("case") is None else [f"scenario {number(row['case'])}"]
    values = [number(row.get(name)) for name in ("seen", "checked", "limit")]
    excess = ABSENT if row.get("excess") is None else number(float(row["excess"]), "+.1%")
    texts = [row["name"], *values, excess, ", ".join(places) or ABSENT]
    return texts, "" if row.get("holds") else "broken"


def _rounded(point: list[float | None]) -> list[float | None]:
    """A coordinate that is zero but for rounding reads as zero."""
    noise = 1e-12 * max(abs(value or 0.0) for value in point)
    return [value if value is None or abs(value) > noise else 0.0 for value in point]
