"""The report's sections on what was solved: the model, its mesh, and its supports and loads."""

from collections.abc import Mapping
from typing import Any

from pdeopt.io.report.data import Run
from pdeopt.io.report.markup import (
    ABSENT,
    lists,
    note,
    number,
    pictures,
    section,
    span,
    table,
    vector,
)

type _Row = Mapping[str, Any]

_ENTITIES = "vertices", "edges", "faces"


def model_section(run: Run) -> str:
    """Its parameters and named Constants."""
    model = run.summary.get("model", {})
    tables = {"Parameters": model.get("parameters"), "Constants": run.summary.get("constants")}
    texts = {
        title: {name: _value(value) for name, value in (entries or {}).items()}
        for title, entries in tables.items()
    }
    return (content := lists(texts)) and section("Model", content)


def mesh_section(run: Run) -> str:
    """The figures of each mesh. Its picture is here unless it has supports or loads to show."""
    meshes = run.summary.get("meshes", [])
    content = [
        lists(_mesh_tables(mesh, f" {n + 1}" if meshes[1:] else ""))
        for n, mesh in enumerate(meshes)
    ]
    if any(mesh.get("quality") for mesh in meshes):
        content.append(note("A cell's quality is 1 if it is regular, and 0 if it is flat."))
    shown = "" if _has_supports_or_loads(run) else pictures(run, "mesh")
    return section("Mesh", *content, shown) if content else ""


def supports_section(run: Run) -> str:
    """The picture that marks them, and a table of each kind."""
    if not _has_supports_or_loads(run):
        return ""
    content = [pictures(run, "mesh")]
    if supports := run.summary.get("supports"):
        headings = "Support", "Field", "Components", "Value"
        content.append(table(headings, ((_support(row), "") for row in supports), "wrapped"))
    else:
        content.append(note("There is no Dirichlet condition."))
    if loads := run.summary.get("loads"):
        headings = "Load", "Field", "Resultant", "Sum of magnitudes"
        content.append(table(headings, ((_load(row), "") for row in loads), "wrapped"))
        content.append(
            note(
                "A load is a term of the residual that multiplies the test function itself. Its "
                "resultant is its integral, at the final design." + scenario_remark(run)
            )
        )
    if unread := run.summary.get("unread_loads"):
        content.append(
            note(f"The loads on {', '.join(unread)} could not be found, and are left out.")
        )
    return section("Supports and loads", *content)


def scenario_remark(run: Run) -> str:
    """A sentence that says which scenario is shown, if there are any."""
    count = run.summary.get("scenarios")
    return f" This is scenario 0, the first of {number(count)}." if count else ""


def _has_supports_or_loads(run: Run) -> bool:
    return any(map(run.summary.get, ("supports", "loads", "unread_loads")))


def _value(value: Any, depth: int = 0) -> str:
    """A number keeps all the digits that it was given with."""
    if isinstance(value, list):
        return f"({', '.join(_value(each, depth + 1) for each in value) if depth < 4 else '…'})"
    return number(value, ".12g") if type(value) is float else str(value)


def _mesh_tables(mesh: _Row, suffix: str) -> dict[str, dict[str, str]]:
    degree, quality = mesh.get("degree") or 1, mesh.get("quality") or {}
    figures = {
        "file": mesh.get("file"),
        "cell type": mesh["cell_type"] + (f" of degree {degree}" if degree > 1 else ""),
        "cells": number(mesh.get("cells")),
        "vertices": number(mesh.get("vertices")),
        **{
            axis: span(ends[0], ends[1], ".4g")
            for axis, ends in zip("xyz", mesh.get("extent") or (), strict=False)
        },
        **{f"{name} quality": number(value, ".3g") for name, value in quality.items()},
    }
    groups: dict[str, str] = {}
    for group in mesh.get("groups") or ():
        name, dim = group.get("name") or f"tag {number(group.get('tag'))}", group.get("dimension")
        noun = "cells" if dim == mesh.get("dimension") else dict(enumerate(_ENTITIES)).get(dim, "")
        count = f"{number(group.get('entities'))} {noun}"
        groups[name] = f"{groups[name]}, {count}" if name in groups else count
    return {
        f"Geometry{suffix}": {name: text for name, text in figures.items() if text},
        f"Groups{suffix}": groups,
        f"Elements{suffix}": mesh.get("elements") or {},
    }


def _name(row: _Row) -> str:
    return f"{row['label']}: {row['where']}"


def _support(row: _Row) -> list[str]:
    value = span(row.get("least"), row.get("greatest"), ".4g")
    value += ", set by the control" if row.get("controlled") else ""
    return [_name(row), row["field"], ", ".join(row.get("components") or ()) or "all", value]


def _load(row: _Row) -> list[str]:
    causes = " and the ".join(row.get("varies_with") or ())
    resultant = vector(row["resultant"]) if row.get("resultant") else ABSENT
    name = _name(row) + (f" (depends on the {causes})" if causes else "")
    return [name, row["field"], resultant, number(row.get("magnitude"))]
