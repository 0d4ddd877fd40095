"""Shared fixtures, and the means to run a test on two ranks."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
import quick_compilation
from hypothesis import HealthCheck, settings

quick_compilation.enable()

# Nothing may depend on the clock: the ranks must draw the same examples on a busy machine too.
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
pytest.register_assert_rewrite("mesh_files", "packaged", "sabotage")


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also run by test_two_ranks.py under mpiexec")
    config.addinivalue_line("markers", "starts_ranks: set on each test that asks for mpiexec")


def pytest_itemcollected(item):
    if "mpiexec" in item.fixturenames:
        item.add_marker("starts_ranks")


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="run one case of every eighth test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--sample"):
        last_cases = {(item.path, item.originalname): item for item in items}
        items[:] = list(last_cases.values())[::8]


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would visit all that has been imported.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Abort on a failure under MPI: the other rank may be waiting for this one."""
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"{item.nodeid}, rank {MPI.COMM_WORLD.rank}\n{report.longrepr}\n".encode())
        item.config.pluginmanager.getplugin("capturemanager").stop_global_capturing()
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def shared_tmp_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def without_pictures(monkeypatch):
    """Drawing takes longer than a small run."""
    monkeypatch.setattr("pdeopt.io.folder.run_folder.draw", lambda pictures: [])
    monkeypatch.setattr("pdeopt.io.folder.run_folder.write_report", lambda folder: None)
    monkeypatch.setattr("pdeopt.fem.survey.whole.loads_of", lambda *_: ())  # It compiles forms.


@pytest.fixture
def mpiexec():
    """The environment's own."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


@pytest.fixture
def on_two_ranks(mpiexec, tmp_path_factory):
    """Run Python with the given arguments under mpiexec."""

    def run(*arguments, timeout=600):
        command = [mpiexec, "-n", "2", sys.executable, *map(str, arguments)]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
        # In a shared root, the ranks would race to remove the folders of earlier runs.
        inherited["PYTEST_DEBUG_TEMPROOT"] = str(tmp_path_factory.mktemp("ranks"))
        return subprocess.run(
            command, capture_output=True, text=True, timeout=timeout, env=inherited, check=False
        )

    return run
