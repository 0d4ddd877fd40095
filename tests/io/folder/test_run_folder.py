"""What a run leaves on disk, read back as a user would."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from problems import COMM, semilinear_parts, sheet, solve

import pdeopt as po
from pdeopt.core.errors import on_root
from pdeopt.io.folder import journal, run_folder
from pdeopt.models import stress_sheet

pytestmark = pytest.mark.parallel

ALWAYS = {"result.json", "history.csv", "report.html"}


@pytest.fixture
def blank_pictures(monkeypatch):
    """Starting the renderer would take most of a test's time."""

    def draw(pictures):
        png = b"\x89PNG\r\n\x1a\nIEND\xaeB`\x82"
        on_root(COMM, lambda: [path.write_bytes(png) for path in pictures])
        return list(pictures)

    monkeypatch.setattr(run_folder, "draw", draw)


@pytest.fixture
def every_iteration(monkeypatch):
    """Checkpoints and frames, however busy the machine is."""
    monkeypatch.setattr(journal._Budget, "has_room", lambda _: True)


def contents(folder):
    return on_root(COMM, lambda: {p.relative_to(folder).as_posix() for p in folder.rglob("*")})


def fail_at_the_start(folder):
    with pytest.warns(po.ConvergenceWarning):
        po.minimize(sheet(clamped=False), output=folder, overwrite=True, verbose=False)


@pytest.mark.skipif(sys.platform != "linux", reason="It hides OpenGL from Linux's loader")
def test_the_folder_holds_the_result_even_without_opengl(
    shared_tmp_path, tmp_path_factory, monkeypatch, capfd, every_iteration
):
    broken, renderers, start = tmp_path_factory.mktemp("libraries"), [], subprocess.run
    for name in ("EGL", "GL", "OpenGL", "OSMesa"):
        for ending in ("", ".0", ".1", ".6", ".8"):
            (broken / f"lib{name}.so{ending}").touch()
    (broken / "matplotlibrc").write_text("text.usetex: True\ntext.latex.preamble: \\nonsense")
    problem = stress_sheet.problem(16)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(broken), prepend=":")
    monkeypatch.setenv("MATPLOTLIBRC", str(broken))
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr(subprocess, "run", lambda a, **k: renderers.append(a[-1]) or start(a, **k))

    result = po.minimize(problem, output=shared_tmp_path)
    assert COMM.bcast(renderers)[-1] == "matplotlib"
    assert ("converged" in capfd.readouterr().out) == (COMM.rank == 0)

    summary = json.loads((shared_tmp_path / "result.json").read_text())
    for name in (
        "converged",
        "message",
        "method",
        "objective",
        "optimality",
        "iterations",
        "counts",
    ):
        assert summary[name] == getattr(result, name)
    assert summary["sizes"] == {"controls": 128, "constraints": 128, "states": 306}
    assert (summary["format_version"], summary["status"]) == (1, "converged")

    with (shared_tmp_path / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["objective"]) for row in rows] == [r.objective for r in result.history]

    grid, area = pyvista.read(shared_tmp_path / "fields.pvtu"), 2 / 128
    stress = grid["squared von Mises stress"]
    assert area * grid["thickness"].sum() == pytest.approx(result.objective)
    assert stress.max() == pytest.approx(1, abs=1e-5)
    assert np.abs(grid["displacement"]).max() > 1
    prices = area * grid["multiplier of squared von Mises stress"].sum()
    assert prices == pytest.approx(COMM.allreduce(result.multipliers[0].sum()))

    pictures = {"design.png", "constraint_0.png", "multiplier_0.png", "report_deformed.png"}
    pieces = {f"fields.{rank}.vtu" for rank in range(COMM.size)}
    assert set(summary["files"]) == ALWAYS | pictures | pieces | {
        "report_mesh.png",
        "fields.pvtu",
        "design.npz",
    }
    assert {path.name for path in shared_tmp_path.iterdir()} - set(summary["files"]) == {
        "checkpoint.npz",
        "checkpoint.previous.npz",
        "design_history",
        "design_history.pvd",
    }
    for name in pictures:
        assert np.mean(np.ptp(imread(shared_tmp_path / name)[..., :3], axis=2) > 0.1) > 0.4
    assert (shared_tmp_path / "report.html").read_text().count("data:image/png") == 5


def test_the_time_series_follows_a_resumed_run(shared_tmp_path, blank_pictures, every_iteration):
    with pytest.warns(po.ConvergenceWarning):
        po.minimize(sheet(), max_iterations=3, output=shared_tmp_path, verbose=False)
    result = solve(sheet(), output=shared_tmp_path, resume=True)

    reader = pyvista.get_reader(shared_tmp_path / "design_history.pvd")
    assert reader.time_values == list(range(result.iterations + 1))
    for record in result.history:
        reader.set_active_time_value(record.iteration)
        (grid,) = reader.read()
        assert 2 / 128 * grid["control"].sum() == pytest.approx(record.objective)
    final = pyvista.read(shared_tmp_path / "fields.pvtu")
    np.testing.assert_allclose(grid["constraint 0"], final["constraint 0"])


def test_only_an_earlier_run_is_overwritten_and_only_on_request(shared_tmp_path, blank_pictures):
    solve(sheet(), output=shared_tmp_path)
    theirs = {"notes.txt", "constraint_7.png", "fields_2.pvtu", "design_history/view.pvsm"}
    on_root(COMM, lambda: [(shared_tmp_path / name).write_text("mine") for name in theirs])
    before, summary = contents(shared_tmp_path), (shared_tmp_path / "result.json").read_text()
    with pytest.raises(po.ProblemError, match="overwrite"):
        solve(sheet(), output=shared_tmp_path)
    assert contents(shared_tmp_path) == before
    assert (shared_tmp_path / "result.json").read_text() == summary

    solve(po.Problem(**semilinear_parts()), output=shared_tmp_path, overwrite=True)
    assert "constraint_0.png" in before - contents(shared_tmp_path)
    fail_at_the_start(shared_tmp_path)
    assert contents(shared_tmp_path) == ALWAYS | theirs | {"design_history"}
    assert {(shared_tmp_path / name).read_text() for name in theirs} == {"mine"}
    assert json.loads((shared_tmp_path / "result.json").read_text())["objective"] is None


def test_overwriting_clears_a_run_that_ended_while_drawing(shared_tmp_path, monkeypatch):
    def draw(pictures):
        on_root(COMM, next(iter(pictures)).touch)
        on_root(COMM, (shared_tmp_path / ".drawing-left").mkdir)
        raise OSError("The disk is full")

    monkeypatch.setattr(run_folder, "draw", draw)
    with pytest.raises(OSError, match="disk is full"):
        solve(sheet(), output=shared_tmp_path)
    assert {"design.png", "fields.pvtu", "design.npz"} < contents(shared_tmp_path)
    fail_at_the_start(shared_tmp_path)
    assert contents(shared_tmp_path) == ALWAYS


def test_an_unwritable_folder_is_found_before_the_work(shared_tmp_path):
    (shared_tmp_path / "file").touch()
    with pytest.raises(po.ProblemError, match="cannot be written"):
        solve(sheet(), output=shared_tmp_path / "file" / "run", callback=pytest.fail)
