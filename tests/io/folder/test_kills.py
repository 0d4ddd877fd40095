"""Runs in other processes, which are killed, sent signals, or fail on one rank."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest
import victim
from problems import forms_of, solve

import pdeopt as po
from pdeopt.fem.compiled import CompiledForms
from pdeopt.io.folder.archive import read_archive
from pdeopt.io.folder.run_folder import RunFolder
from pdeopt.methods.catalogue import METHODS

pytestmark = pytest.mark.usefixtures("without_pictures")
LIMIT = 120


@contextmanager
def started(*arguments, launcher=()):
    command = [*launcher, sys.executable, victim.__file__, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def rows(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


def saved_iteration(folder):
    """That of the newest checkpoint, which must be whole."""
    for name in ("checkpoint.npz", "checkpoint.previous.npz"):
        if (folder / name).exists():
            return len(read_archive(folder / name)["history"]) - 1
    return 0


def killed(method, folder, seconds):
    """The iterations that a run reaches, if it is killed so long after its first."""
    with started(method, folder) as process:
        first = process.stdout.readline()
        assert first, process.stderr.read()
        time.sleep(seconds)
        process.kill()
        return [row["iteration"] for row in rows(first + process.stdout.read()) if len(row) == 1]


def assert_ends_as(whole, ending):
    assert ending["status"] == "CONVERGED"
    assert ending["objective"] == pytest.approx(whole.objective, rel=1e-5)
    assert ending["iterations"] <= whole.iterations + max(3, whole.iterations // 5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_is_killed_at_random_moments_ends_as_if_it_were_not(method, tmp_path):
    whole, moments = solve(victim.problem(method), method), random.Random(method)
    duration = whole.seconds + victim.PAUSE * whole.iterations
    for _ in range(4):
        saved = saved_iteration(tmp_path)
        reached = killed(method, tmp_path, moments.uniform(0, duration / 3))
        assert reached[0] == saved
    saved = saved_iteration(tmp_path)
    with started(method, tmp_path) as process:
        lines = rows(process.communicate(timeout=LIMIT)[0])
    assert lines[0]["iteration"] == saved > 0
    assert_ends_as(whole, lines[-1])


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=[] if name == "homotopy" else pytest.mark.slow) for name in METHODS],
)
def test_a_run_that_is_killed_on_one_rank_goes_on_with_two(method, tmp_path, on_two_ranks):
    whole = solve(victim.problem(method), method)
    with started(method, tmp_path, "slow") as process:
        assert all(process.stdout.readline() for _ in range(4))
    saved = saved_iteration(tmp_path)
    lines = rows(on_two_ranks(victim.__file__, method, tmp_path, timeout=LIMIT).stdout)
    assert lines[0]["iteration"] == saved
    assert 0 < saved < whole.iterations
    assert_ends_as(whole, lines[-1])


@pytest.mark.parametrize(
    "name", [*(pytest.param(n, marks=pytest.mark.slow) for n in ("SIGINT", "SIGUSR1")), "SIGTERM"]
)
def test_a_signal_to_one_rank_saves_and_ends_both(name, tmp_path, on_two_ranks):
    run = on_two_ranks(victim.__file__, "homotopy", tmp_path, name, timeout=LIMIT)
    assert run.returncode == 0, run.stderr
    assert rows(run.stdout)[-1]["status"] == "INTERRUPTED"
    assert saved_iteration(tmp_path) == 3
    assert json.loads((tmp_path / "result.json").read_text())["iterations"] == 3


@pytest.mark.parametrize("name", ["SIGINT", pytest.param("SIGTERM", marks=pytest.mark.slow)])
def test_a_signal_to_the_launcher_does_the_same(name, tmp_path, mpiexec):
    with started("homotopy", tmp_path, "slow", launcher=(mpiexec, "-n", "2")) as process:
        assert process.stdout.readline()
        process.send_signal(getattr(signal, name))
        ending = rows(process.communicate(timeout=LIMIT)[0])[-1]
    assert ending["status"] == "INTERRUPTED"
    assert saved_iteration(tmp_path) == ending["iterations"]


def test_a_kill_soon_after_a_signal_leaves_a_folder_that_resumes(tmp_path):
    """As under Open MPI's mpiexec. The results are still being written when the kill comes."""
    whole = solve(victim.problem("homotopy"), "homotopy")
    with started("homotopy", tmp_path, "slow results") as process:
        before = [process.stdout.readline() for _ in range(3)]
        process.terminate()
        time.sleep(0.6)
        process.kill()
        reached = rows("".join(before) + process.stdout.read())[-1]["iteration"]
    assert process.returncode == -signal.SIGKILL
    assert saved_iteration(tmp_path) >= reached >= 2
    rest = solve(victim.problem("homotopy"), "homotopy", output=tmp_path, resume=True)
    assert rest.iterations == whole.iterations
    assert rest.objective == pytest.approx(whole.objective, rel=1e-9)


def test_a_signal_before_the_first_step_or_between_stages_is_kept(tmp_path, monkeypatch):
    problem = victim.problem("tron")
    (alpha,) = forms_of(problem).objective.form.constants()

    def signal_in(owner, name):
        original = getattr(owner, name)

        def signalled(*arguments):
            monkeypatch.setattr(owner, name, original)
            assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
            signal.raise_signal(signal.SIGTERM)
            return original(*arguments)

        monkeypatch.setattr(owner, name, signalled)

    signal_in(CompiledForms, "model")
    with pytest.warns(po.ConvergenceWarning, match="A signal"):
        assert po.minimize(problem, output=tmp_path / "run", verbose=False).iterations == 0
    signal_in(RunFolder, "write")
    with pytest.warns(po.ConvergenceWarning, match="A signal"):
        results = po.continuation(problem, alpha, [1, 1e-2, 1e-4], output=tmp_path, verbose=False)
    assert [result.status.name for result in results] == ["CONVERGED", "INTERRUPTED"]


@pytest.mark.slow
def test_a_signal_lets_a_serial_model_save_under_mpiexec(tmp_path, mpiexec):
    command = [mpiexec, "-n", "2", sys.executable, "-m", "pdeopt", "run", "filtered_plate"]
    command += ["--set", "nx=64", "--output", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.npz").exists():
            time.sleep(0.1)
        process.terminate()
        process.wait(LIMIT)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "interrupted"


def test_an_exception_on_one_rank_ends_the_job_and_leaves_a_checkpoint(tmp_path, on_two_ranks):
    run = on_two_ranks(victim.__file__, "homotopy", tmp_path, "exception", timeout=LIMIT)
    assert run.returncode != 0
    assert "On rank 1" in run.stderr
    assert "ZeroDivisionError" in run.stderr
    assert (tmp_path / "checkpoint.npz").exists()
    assert saved_iteration(tmp_path) <= 3
