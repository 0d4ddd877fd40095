"""What makes a report the record of its run."""

import csv
import json
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
import pyvista
from packaged import ROOT
from reports import Page, edit, number

from pdeopt.cli import main
from pdeopt.io.report import surface
from pdeopt.io.report.page import write_report

MODEL = """
from pathlib import Path
import pdeopt as po

def problem(centre: float = 2.0, table=Path("/some/where/loads.csv"), box=(1, float("inf"))):
    return po.from_scipy(lambda x: (x[0] - centre) ** 2, [0.0], jac=lambda x: 2 * (x - centre))
"""


def page_after(folder, **entries):
    edit(**entries)(folder / "result.json")
    write_report(folder)
    return Page(folder)


def text_of(element):
    return " ".join(element.itertext())


def test_the_record_of_a_run(run):
    folder, result = run
    page, summary = Page(folder), json.loads((folder / "result.json").read_text())
    assert abs(datetime.now(UTC) - datetime.fromisoformat(summary["date"])).days == 0
    assert summary["date"][:10] in page.root.findtext(".//main/p")
    assert number(page.figures["At the start"]) == pytest.approx(result.history[0].objective)
    mesh = page.rows("Mesh")
    assert [mesh[name] for name in ("cell type", "cells", "x", "least quality", "state")] == [
        ["triangle"], ["288"], ["0 to 1"], ["0.866"], ["Lagrange of degree 1"]
    ]  # fmt: skip
    assert page.rows("Supports and loads")["S1: the whole boundary"] == ["state", "all", "0"]
    assert page.images("Supports and loads") == {
        "mesh, supports and loads": (folder / "report_mesh.png").read_bytes()
    }
    assert list(page.images("State")) == ["state"]
    assert "No check by a finer analysis was made" in text_of(page.sections["Not checked"])
    assert str(folder.parent) not in (folder / "result.json").read_text()


def test_the_command_records_every_parameter_and_no_folder(tmp_path):
    (model := tmp_path / "parabola.py").write_text(MODEL)
    command = ["run", str(model), "--set", "centre=3", "--output", str(tmp_path / "run"), "--quiet"]
    assert main(command) == 0
    page = Page(tmp_path / "run")
    assert "model parabola.py" in page.root.findtext(".//main/p")
    assert page.rows("Model") == {"centre": ["3"], "table": ["loads.csv"], "box": ["(1, inf)"]}


def test_both_starts_are_given_after_coarser_meshes(copy):
    runs = [
        {"status": "converged", "controls": 9, "initial_objective": 8.0, "objective": 3.0},
        {"status": "stalled", "controls": 36, "initial_objective": 4.0, "objective": 2.0},
    ]
    page = page_after(copy, coarser=runs, initial_objective=2.5, objective_name="mass")
    starts = [text for label, text in page.figures.items() if label.startswith("At the start")]
    assert (starts, "Objective: mass" in page.figures) == (["8", "2.5"], True)
    assert page.rows("Convergence")["36 controls"] == ["–", "4", "2", "stalled"]


def test_a_design_that_exploits_its_mesh_is_called_out(copy):
    row = {"name": "stress", "limit": 2.0, "seen": 2.0, "checked": 3.8, "excess": 0.9}
    check = {
        "analysis": "degree 2",
        "states": 625,
        "objective": {"seen": 1.0, "checked": 1.25},
        "constraints": [row | {"where": [1e-17, 0.5], "case": None, "holds": False}],
        "holds": False,
        "message": "It exploits its mesh.",
    }
    page = page_after(copy, check=check)
    first, second, *_ = page.sections.items()
    assert first[0] == "Converged, but only on its own mesh"
    assert {first[1].get("class"), second[1].get("class")} == {"verdict bad"}
    assert page.rows(second[0])["stress"] == ["2", "3.8", "2", "+90.0%", "(0, 0.5)"]
    assert page.rows(second[0])["objective"][:2] == ["1", "1.25"]

    page = page_after(copy, check=check | {"holds": True})
    assert list(page.sections)[:2] == ["Converged", "The design passes its check"]
    page = page_after(copy, check=check | {"analysis": "", "message": "It has failed."})
    assert page.sections["Not checked"].findtext("p") == "It has failed."


def test_a_shape_run_shows_its_quality_its_remeshings_and_its_layout(run, copy):
    with (copy / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    with (copy / "history.csv").open("w") as file:
        writer = csv.DictWriter(file, [*rows[0], "quality", "mesh"])
        writer.writeheader()
        writer.writerows(
            row | {"quality": 0.5, "mesh": min(n // 2, 2)} for n, row in enumerate(rows)
        )
    layout = shutil.copytree(run[0], copy / "layout")
    (layout / "report_state.png").rename(layout / "solid.png")

    assert page_after(copy).sections["Design"].find(".//a") is None  # It is another run's.
    page = page_after(copy, timings={"layout": 1.0})
    plots = page.images("Convergence")
    assert "The worst cell's quality at each iteration" in plots
    assert [svg.count(b"stroke-dasharray: 1.3,") for svg in plots.values()] == [2, 2, 2]
    assert page.sections["Design"].find(".//a").get("href") == "layout/report.html"
    assert page.images("Design")["the layout's solid"] == (layout / "solid.png").read_bytes()


def test_a_folder_of_the_first_release_has_a_report(tmp_path):
    folder = shutil.copytree(ROOT / "tests/samples/finished-0.1.0", tmp_path / "run")
    page = page_after(folder)
    with (folder / "history.csv").open() as file:
        start = float(next(csv.DictReader(file))["objective"])
    assert number(page.figures["At the start"]) == pytest.approx(start)
    assert list(page.images("Design").values()) == [(folder / "design.png").read_bytes()]
    assert not {"Mesh", "Supports and loads"} & set(page.sections)


def test_a_large_surface_is_simplified_and_keeps_its_form(tmp_path, monkeypatch):
    sphere = pyvista.Sphere(radius=3.0, theta_resolution=60, phi_resolution=60)
    sphere.save(path := tmp_path / "solid.stl")
    count = sphere.n_cells
    whole = surface.Surface.of_stl(path.read_bytes())
    assert (len(whole.triangles), len(whole.vertices)) == (count, count // 2 + 2)
    monkeypatch.setattr(surface, "_MOST_TRIANGLES", 1500)
    small = surface.Surface.of_stl(path.read_bytes())
    assert 700 < len(small.triangles) <= 1500
    assert (whole.is_simplified, small.is_simplified) == (False, True)
    assert np.linalg.norm(small.step * small.vertices - 3, axis=1) == pytest.approx(3, rel=0.01)
    with pytest.raises(ValueError, match="not a whole"):
        surface.Surface.of_stl(path.read_bytes()[:-1])
