"""The `pdeopt` command, as a user meets it."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from pdeopt.cli import main

SHEET = ("stress_sheet", "--set", "nx=8")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


@pytest.fixture
def command(capfd):
    def run(*arguments):
        return subprocess.CompletedProcess(arguments, main(arguments), *capfd.readouterr())

    return run


def write(name, *lines):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


def assert_refused(run, *phrases):
    assert run.returncode == 2, run.stderr
    assert "Traceback" not in run.stderr
    for phrase in phrases:
        assert phrase in run.stderr


def test_run_converges_into_the_default_folder(command):
    run = command("run", *SHEET)
    assert run.returncode == 0, run.stderr
    assert "converged" in run.stdout.lower()
    assert result_in("runs/stress_sheet")["converged"]


def test_an_earlier_run_is_replaced_only_on_request(command, without_pictures):
    arguments = ("run", *SHEET, "--output", "out", "--quiet")
    assert command(*arguments, "--max-iterations", "1").returncode == 1
    assert_refused(command(*arguments), "overwrite")
    assert not result_in("out")["converged"]
    run = command(*arguments, "--overwrite", "--method", "homotopy", "--tol", "1e-8")
    assert (run.returncode, run.stdout) == (0, "")
    assert result_in("out")["optimality"] <= 1e-8


def test_a_run_resumes_and_starts_another(command, without_pictures):
    arguments = ("run", *SHEET, "--quiet", "--resume", "--output")
    assert command(*arguments, "out", "--max-iterations", "2").returncode == 1
    first_rows = Path("out/history.csv").read_text()
    assert command(*arguments, "out").returncode == 0
    assert Path("out/history.csv").read_text().startswith(first_rows)
    assert command(*arguments, "next", "--start-from", "out", "--max-iterations", "0").returncode
    assert result_in("next")["objective"] == pytest.approx(result_in("out")["objective"], rel=0.05)


@pytest.mark.slow
def test_a_bracket_that_was_begun_without_the_filter_still_opens(command, without_pictures):
    def run(*arguments, steps):
        return command("run", "bracket", "--quiet", "--max-iterations", str(steps), *arguments)

    assert run("--set", "radius=0", steps=1).returncode == 1
    assert_refused(run("--resume", steps=2), "another problem", "--set radius=0")
    assert run("--resume", "--set", "radius=0", steps=2).returncode == 1
    assert run("--start-from", "runs/bracket", "--output", "next", steps=0).returncode == 1
    old, new = result_in("runs/bracket"), result_in("next")
    assert old["iterations"] == 2
    assert new["objective"] == pytest.approx(old["objective"], rel=0.05)


@pytest.mark.parametrize("options", [(), ("--quiet",)])
def test_an_unconverged_run_says_why_once(command, options, without_pictures):
    run = command("run", *SHEET, "--max-iterations", "1", *options)
    assert run.returncode == 1
    printed = " ".join((run.stdout + run.stderr).split())
    assert printed.count(" ".join(result_in("runs/stress_sheet")["message"].split())) == 1


def test_check_passes_on_a_file_that_imports_its_neighbour(command):
    write("part/sheet_sizes.py", "COARSE = 4")
    model = write(
        "part/sheet.py",
        "from sheet_sizes import COARSE",
        "from pdeopt.models import stress_sheet",
        "def problem(refine=1):",
        "    return stress_sheet.problem(nx=COARSE * refine)",
    )
    run = command("check", model, "--set", "refine=2")
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip()


def test_check_fails_when_the_state_cannot_be_solved(command):
    model = write(
        "no_root.py",
        "import pdeopt, ufl",
        "from dolfinx import fem, mesh",
        "from mpi4py import MPI",
        "def problem():",
        "    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ('P', 1))",
        "    u, f, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)",
        "    residual = (u**2 + u + 1 + f**2) * v * ufl.dx",
        "    return pdeopt.Problem(state=u, control=f, residual=residual, objective=u * ufl.dx)",
    )
    run = command("check", model)
    assert run.returncode == 1
    assert "state" in run.stderr
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--help"], "check"),
        (["--version"], f"pdeopt {version('pdeopt')}"),
        (["list"], "bracket: The lightest"),
        (["list"], "    nx=64"),
    ],
)
def test_questions_are_answered_without_loading_the_stack(arguments, expected):
    python = [sys.executable, "-X", "importtime", "-m", "pdeopt"]
    run = subprocess.run([*python, *arguments], capture_output=True, text=True, check=True)
    assert expected in run.stdout
    imported = {line.split()[-1] for line in run.stderr.splitlines()}
    assert "pdeopt.cli" in imported
    assert not imported & {"dolfinx", "mpi4py", "numpy"}


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        (["brackett"], ["'brackett'", "bracket, burgers"]),
        (["absent.py"], ["no file absent.py"]),
        (["stress_sheet", "--set", "ny=4"], ["'ny'", "takes: nx"]),
        (["stress_sheet", "--set", "nx=fine"], ["nx must be of type int"]),
        (["stress_sheet", "--set", "nx"], ["key=value"]),
        (["stress_sheet", "--set", "nx=-2"], ["nx"]),
        ([*SHEET, "--method", "simplex"], ["simplex", "homotopy"]),
        ([*SHEET, "--tol", "-1"], ["tol"]),
    ],
)
def test_bad_arguments_are_refused(command, arguments, phrases):
    assert_refused(command("run", *arguments), *phrases)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("lines", "phrases"),
    [
        (["size = 1"], ["has no problem()"]),
        (["def problem(): pass"], ["returned NoneType"]),
        (["def problem(size): pass"], ["--set size=VALUE"]),
        (["size = 1", "def problem(:"], ['part.py", line 2', "SyntaxError"]),
        (["import no_such_module"], ['part.py", line 1', "no_such_module"]),
        (["import json", "def problem():", "    json.loads('')"], ["line 3", "json.loads('')"]),
        (["raise SystemExit(0)"], ['part.py", line 1']),
    ],
)
def test_faults_in_a_users_file_are_located(command, lines, phrases):
    run = command("run", write("part.py", *lines))
    assert_refused(run, *phrases)
    assert run.stderr.count('File "') <= 1


@pytest.mark.parametrize(
    "model", [SHEET, ["laplace_dd", "--set", "nx=1"]], ids=["shared", "serial"]
)
def test_two_ranks_converge_and_print_once(on_two_ranks, model):
    run = on_two_ranks("-m", "pdeopt", "run", *model)
    assert run.returncode == 0, run.stderr
    message = " ".join(result_in(f"runs/{model[0]}")["message"].split())
    assert " ".join(run.stdout.split()).count(message) == 1


@pytest.mark.parametrize(
    ("arguments", "code", "phrase"),
    [(["list"], 0, "\nbracket:"), (["run"], 2, "usage:"), (["run", "nothing"], 2, "Unknown model")],
)
def test_two_ranks_answer_once(on_two_ranks, arguments, code, phrase):
    run = on_two_ranks("-m", "pdeopt", *arguments)
    assert run.returncode == code
    assert (run.stdout + run.stderr).count(phrase) == 1


@pytest.mark.parametrize(
    ("failing", "afterwards"),
    [((0, 1), "pass"), ((1,), "pass"), ((1,), "MPI.COMM_WORLD.Barrier()")],
    ids=["both fail", "one fails", "one fails and the other waits for it"],
)
def test_an_error_on_any_rank_ends_them_all(on_two_ranks, failing, afterwards):
    model = write(
        "part.py",
        "from mpi4py import MPI",
        "from pdeopt.models.stress_sheet import problem as sheet",
        "def problem():",
        "    built = sheet(nx=4)",
        f"    assert MPI.COMM_WORLD.rank not in {failing}",
        f"    {afterwards}",
        "    return built",
    )
    run = on_two_ranks("-m", "pdeopt", "run", model, timeout=120)
    assert_refused(run, 'part.py", line 5')
    assert run.stderr.count("AssertionError") == 1
    assert ("On rank 1" in run.stderr) == (failing == (1,))
