"""What a run leaves on disk, read back as a user would."""

import csv
import json

import numpy as np
import pytest
import pyvista
from problems import COMM, sheet, solve

import pdeopt as po
from pdeopt.models import stress_sheet

pytestmark = pytest.mark.parallel


def test_the_folder_holds_the_result(shared_tmp_path, capfd):
    result = po.minimize(stress_sheet.problem(16), output=shared_tmp_path)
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
    assert {path.name for path in shared_tmp_path.glob("*.png")} == {
        "design.png",
        "constraint_0.png",
    }


def test_only_an_earlier_run_is_overwritten_and_only_on_request(shared_tmp_path):
    if COMM.rank == 0:
        for name in ("result.json", "constraint_7.png", "notes.txt"):
            (shared_tmp_path / name).write_text("old")
    with pytest.raises(po.ProblemError, match="overwrite"):
        solve(sheet(), output=shared_tmp_path)
    assert (shared_tmp_path / "result.json").read_text() == "old"

    with pytest.warns(po.ConvergenceWarning):
        po.minimize(sheet(clamped=False), output=shared_tmp_path, overwrite=True, verbose=False)
    assert {path.name for path in shared_tmp_path.iterdir()} == {
        "result.json",
        "history.csv",
        "notes.txt",
    }
    assert json.loads((shared_tmp_path / "result.json").read_text())["objective"] is None


def test_an_unwritable_folder_is_found_before_the_work(shared_tmp_path):
    (shared_tmp_path / "file").touch()
    with pytest.raises(po.ProblemError, match="cannot be written"):
        solve(sheet(), output=shared_tmp_path / "file" / "run", callback=pytest.fail)
