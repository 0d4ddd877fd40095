"""A run's figures, as other programs read them."""

import csv
from dataclasses import replace

import pytest
from problems import COMM, semilinear_parts, solve

import pdeopt as po
from pdeopt.io.folder import run_folder

pytestmark = pytest.mark.parallel


def test_a_spreadsheet_finds_no_formula_in_the_history(shared_tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "\t=d", 'é, "f"\n=g']
    result = solve(po.Problem(**semilinear_parts()))
    history = [replace(record, details=dict.fromkeys(names, -1.5)) for record in result.history]
    folder = run_folder.RunFolder(shared_tmp_path, COMM, overwrite=False)
    folder.write(replace(result, history=history), {}, None, [])
    with (shared_tmp_path / "history.csv").open(encoding="utf-8", newline="") as file:
        headings, first, *_ = csv.reader(file)
    assert headings[5:] == [*(f"'{name}" for name in names[:-1]), names[-1]]
    assert first[5:] == ["-1.5"] * len(names)
