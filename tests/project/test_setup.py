"""The set-up, and what it and the command say on a machine that lacks something."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from pdeopt.backend.stack import StackError, require_compiler

ROOT = Path(__file__).parents[2]
PYTHON = Path(sys.executable).resolve()

needs_wheel_platform = pytest.mark.skipif(
    sysconfig.get_platform() != "linux-x86_64", reason="the DOLFINx wheel is for Linux x86-64"
)


@pytest.fixture
def checkout(tmp_path):
    """The files that the set-up reads, in a folder of their own."""
    root = tmp_path / "check out"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    (root / "pdeopt/backend").mkdir(parents=True)
    for name in ("pyproject.toml", "constraints.txt", "pdeopt/backend/stack.py"):
        shutil.copy(ROOT / name, root / name)
    return root


@pytest.fixture
def set_up(checkout, tmp_path):
    """Run the set-up with only tmp_path/bin on the PATH, so with no compiler."""

    def run(*arguments, **environment):
        return subprocess.run(
            ["/bin/sh", checkout / "scripts/setup.sh", *arguments],
            env={"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path), **environment},
            capture_output=True,
            text=True,
            check=False,
        )

    return run


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def test_no_recent_python_gets_one_message(set_up, tmp_path):
    script(tmp_path / "bin/python3.12", "echo 'pyenv: python3.12: not found' >&2; exit 127")
    run = set_up()
    assert run.returncode == 1
    assert run.stderr.startswith("pdeopt needs Python 3.12 or newer")
    assert "PYTHON=" in run.stderr


def test_python_is_found_behind_a_failing_shim(set_up, tmp_path):
    script(tmp_path / "bin/python3.12", "exit 127")
    script(tmp_path / "bin/python3", "exit 1")
    script(tmp_path / ".pyenv/versions/3.11.7/bin/python3", "exit 1")
    script(tmp_path / ".pyenv/versions/3.13.0/bin/python3", 'echo "3.13 runs $1"')
    assert set_up().stdout == "3.13 runs scripts/make_venv.py\n"


def test_a_python_with_headers_is_preferred(set_up, tmp_path):
    script(tmp_path / "bin/python3.12", 'case "$*" in *Python.h*) exit 1 ;; esac; echo bare')
    assert set_up().stdout == "bare\n"
    script(tmp_path / "bin/python3.13", "echo complete")
    assert set_up().stdout == "complete\n"


def test_a_named_python_is_the_only_candidate(set_up, tmp_path):
    script(tmp_path / "bin/python3.12", "echo used")
    run = set_up(PYTHON="/absent/python")
    assert (run.returncode, run.stdout) == (1, "")
    assert "/absent/python" in run.stderr


@needs_wheel_platform
def test_all_missing_system_packages_share_one_message(set_up, checkout, tmp_path):
    script(tmp_path / "lib/libGLU.so.1", "Found first, and cannot be loaded.")
    run = set_up(PYTHON=str(PYTHON), CC="cc", LD_LIBRARY_PATH=str(tmp_path / "lib"))
    assert run.returncode == 1
    assert "a C compiler" in run.stderr
    assert "libGLU.so.1" in run.stderr
    assert run.stderr.endswith("sudo apt-get install build-essential libglu1-mesa\n")
    assert not (checkout / ".venv").exists()


def test_apt_get_runs_only_on_request(set_up, tmp_path):
    script(tmp_path / "bin/apt-get", 'echo "apt-get $*"')
    assert set_up(PYTHON=str(PYTHON), CC="cc").stdout == ""
    update, install, browser = set_up("--apt-get", PYTHON=str(PYTHON), CC="cc").stdout.splitlines()
    assert "update" in update
    assert "build-essential" in install
    assert browser.endswith("--no-install-recommends chromium chromium-driver")


@pytest.fixture
def steps(checkout, monkeypatch):
    """Run make_venv.py with venv and pip simulated, and give the steps it took."""
    main = runpy.run_path(str(checkout / "scripts/make_venv.py"))["main"]
    monkeypatch.setattr(sys, "argv", ["make_venv.py"])
    monkeypatch.setattr(sys, "prefix", str(checkout / ".venv"))

    def run(failing=None):
        taken = []

        def failure_of(*command):
            step = next((word for word in ("venv", "install") if word in command), None)
            if step is None:
                return None if command[0].exists() else "not found"
            taken.append(step)
            if step == "venv":
                for name in ("python", "pip"):
                    script(checkout / ".venv/bin" / name, f"# {checkout / '.venv'}")
            return "no space left" if step == failing else None

        stubs = {"require_platform": lambda: None, "require_system": lambda: None}
        main.__globals__.update(stubs, failure_of=failure_of)
        main()
        return taken

    return run


def test_the_environment_is_reused_until_the_pins_change(steps, checkout):
    assert steps() == ["venv", "install"]
    assert steps() == []
    (checkout / "constraints.txt").write_text("numpy==2.0.0\n")
    assert steps() == ["install"]


def test_a_failed_install_is_reported_and_resumed(steps):
    with pytest.raises(SystemExit, match=r"(?s)no space left.*run this command again"):
        steps(failing="install")
    assert steps() == ["install"]


@pytest.mark.parametrize("pip", [None, "# /elsewhere/.venv"], ids=["half made", "copied"])
def test_an_unusable_environment_is_made_again(steps, checkout, pip):
    script(checkout / ".venv/bin/python", "")
    if pip:
        script(checkout / ".venv/bin/pip", pip)
    assert steps() == ["venv", "install"]


def test_every_requirement_has_a_pin_that_meets_it():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def stack(version="0.11.0", scalar="float64"):
    return {
        "mpi4py/__init__.py": "",
        "mpi4py/MPI.py": "class COMM_WORLD: rank = 0",
        "petsc4py/__init__.py": "import sys; assert 'mpi4py.MPI' in sys.modules",
        "petsc4py/PETSc.py": f"from numpy import {scalar} as ScalarType",
        "dolfinx.py": f"__version__ = '{version}'",
    }


def run_bracket(folder, **environment):
    return subprocess.run(
        [sys.executable, "-m", "pdeopt", "run", "bracket"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )


@pytest.mark.parametrize(
    ("modules", "cause"),
    [
        (stack() | {"dolfinx.py": "raise ModuleNotFoundError('no dolfinx')"}, "no dolfinx"),
        (stack() | {"mpi4py/MPI.py": "raise RuntimeError('no MPI library')"}, "no MPI library"),
        (stack(version="0.9.0"), "0.9.0 is too old"),
        (stack(scalar="complex128"), "complex128"),
    ],
    ids=["no DOLFINx", "no MPI", "old DOLFINx", "complex PETSc"],
)
def test_an_unsuitable_stack_gets_one_message(tmp_path, modules, cause):
    for name, source in modules.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(source)
    run = run_bracket(tmp_path, PYTHONPATH=str(tmp_path))
    assert run.returncode == 2
    assert run.stderr.startswith("pdeopt: ")
    assert cause in run.stderr
    assert "pip install" in run.stderr


def test_the_command_reports_a_missing_compiler(tmp_path):
    run = run_bracket(tmp_path, CC="absent-cc -pthread")
    assert run.returncode == 2
    assert run.stderr.startswith("pdeopt: ")
    assert "absent-cc" in run.stderr
    assert "build-essential" in run.stderr


def test_missing_headers_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    with pytest.raises(StackError, match=r"(?s)Python\.h.*python3\.\d+-dev"):
        require_compiler()
