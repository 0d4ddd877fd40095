"""Two runs never share a folder, two compilations share their work, and a kill blocks neither."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from compilations import expression, form
from dolfinx import jit
from ffcx.codegeneration import jit as ffcx
from problems import COMM, forms_of, heated, on_root, solve

import pdeopt as po
from pdeopt.backend import locks
from pdeopt.backend.fenicsx import cache
from pdeopt.cli import main

pytestmark = pytest.mark.usefixtures("without_pictures")

HOLDER = """
import fcntl, os, pathlib, sys, time
from pdeopt.backend.locks import lock
def unsupported(*_):
    raise OSError(int(sys.argv[2]), "")
if int(sys.argv[2]):
    fcntl.flock = unsupported
with lock(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:  # A worker, which is to outlive its parent.
        print(flush=True)
    time.sleep(600)
"""
COMPILER = """
import sys, time, cffi, compilations, pdeopt.api
from dolfinx import jit
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = sys.argv[1], ""
cffi.FFI.compile = lambda *_, **__: (print(file=sys.stderr, flush=True), time.sleep(600))
getattr(compilations, sys.argv[2])()
"""


@contextmanager
def started(script, *arguments):
    """A process that has said that it is ready."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "start_new_session": True}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=environment, **options) as process:
        try:
            assert process.stdout.readline() == b"\n"
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(params=[0, errno.ENOLCK], ids=["flock", "no flock"])
def flock_error(request, monkeypatch):
    def unsupported(*_):
        raise OSError(request.param, "")

    if request.param:
        monkeypatch.setattr(fcntl, "flock", unsupported)
    return request.param


def test_a_folder_is_refused_until_its_process_dies(tmp_path, flock_error, capsys):
    with started(HOLDER, tmp_path / ".lock", flock_error) as holder:
        with pytest.raises(po.ProblemError, match=f"in use .* process {holder.pid} on"):
            solve(heated(), output=tmp_path, overwrite=True)
        assert main(["run", "rosenbrock", "--output", str(tmp_path), "--resume"]) == 2
        assert "in use" in capsys.readouterr().err
        assert [path.name for path in tmp_path.iterdir()] == [".lock"]
        holder.kill()
        holder.wait()
        solve(heated(), output=tmp_path)
    assert not (tmp_path / ".lock").exists()


@pytest.mark.parallel
def test_a_folder_is_locked_within_a_process_and_for_a_whole_series(shared_tmp_path, flock_error):
    problem, refusals = heated(4), []
    (alpha,) = forms_of(problem).objective.form.constants()

    def series(**options):
        options |= {"output": shared_tmp_path, "overwrite": True, "verbose": False}
        return po.continuation(problem, alpha, [1e2, 1e1], **options)

    def intrude(record):
        for other in (series, lambda: solve(heated(4), output=shared_tmp_path, overwrite=True)):
            with pytest.raises(po.ProblemError, match="in use") as caught:
                other()
            refusals.append(caught.value)

    results = series(callback=intrude)
    assert len(refusals) == 2 * sum(len(result.history) for result in results)
    with pytest.raises(ZeroDivisionError):
        solve(problem, output=shared_tmp_path, callback=lambda record: intrude(record) or 1 / 0)
    assert all(result.converged for result in series())


@pytest.mark.parallel
@pytest.mark.parametrize("flock_error", [errno.ENOSYS], indirect=True)
def test_without_flock_a_claim_from_another_host_is_passed_over(shared_tmp_path, flock_error):
    on_root(lambda: (shared_tmp_path / ".lock").write_text("elsewhere 1 token\n"))
    with pytest.warns(RuntimeWarning, match="whether process 1 on elsewhere still uses"):
        solve(heated(4), output=shared_tmp_path)


def test_threads_that_contend_hold_a_lock_one_at_a_time(tmp_path, flock_error):
    inside, counts = [], []

    def contend(_):
        with suppress(locks.LockedError), locks.lock(tmp_path / "lock"):
            inside.append(None)
            time.sleep(1e-4)
            counts.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(400)))
    assert set(counts) == {1}


@pytest.fixture
def builds(shared_tmp_path, monkeypatch):
    """What this process compiles into an empty cache."""
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_tmp_path, ""))
    seen, build = [], ffcx._compile_objects
    monkeypatch.setattr(ffcx, "_compile_objects", lambda *a, **k: seen.append(a) or build(*a, **k))
    return seen


@pytest.mark.parametrize("compute", [pytest.param(form, marks=pytest.mark.slow), expression])
def test_a_compilation_is_waited_for_until_it_is_killed(compute, builds, tmp_path, monkeypatch):
    waits = []
    with started(COMPILER, tmp_path, compute.__name__) as other:

        def wait(seconds):
            waits.append(len(builds))
            if len(waits) == 3:
                other.kill()
                other.wait()

        monkeypatch.setattr(cache.time, "sleep", wait)
        assert compute() == pytest.approx(3)
    assert waits == [0, 0, 0]
    assert compute() == pytest.approx(3)
    assert len(builds) == 1
    assert {path.suffix for path in tmp_path.iterdir()} <= {".c", ".o", ".so", ".cached"}


def test_two_compilations_of_one_form_build_it_once(builds, monkeypatch):
    """The second begins as the first takes its turn, and ends before the first looks again."""
    turn, values = cache._turn, []

    def overtaken(*arguments):
        monkeypatch.setattr(cache, "_turn", turn)
        values.append(form())
        return turn(*arguments)

    monkeypatch.setattr(cache, "_turn", overtaken)
    values.append(form())
    assert values == pytest.approx([3, 3])
    assert len(builds) == 1


@pytest.mark.parallel
def test_what_plain_dolfinx_left_unfinished_is_not_waited_for(builds, shared_tmp_path, monkeypatch):
    form(COMM)
    on_root(lambda: next(shared_tmp_path.glob("*.cached")).unlink())
    monkeypatch.setattr(time, "sleep", pytest.fail)
    assert [form(COMM), form(COMM)] == pytest.approx([3, 3])
    assert COMM.allreduce(len(builds)) == 2
    assert not list(shared_tmp_path.glob("*.cached"))  # Its process would fail, if it still lived.
