"""pdeopt as it is installed outside the checkout."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"pdeopt": "pdeopt", "models": "pdeopt/models", "meshes": "pdeopt/meshes"}


def succeed(*command, cwd):
    run = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that building leaves nothing in it and takes nothing stale."""
    copy = tmp_path_factory.mktemp("source") / "pdeopt"
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")
    return shutil.copytree(ROOT, copy, ignore=litter)


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    """Built by way of the source distribution, which must therefore be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    succeed(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source, cwd=folder)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture
def from_wheel(wheel):
    return f"{wheel}[fenicsx]"


@pytest.fixture
def from_git(source):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        succeed(*git, *arguments, cwd=source)
    # The pip that comes with Python 3.12.1 takes no URL without a host.
    return f"pdeopt[fenicsx] @ git+{source.as_uri().replace('file://', 'file://localhost')}"


def test_the_wheel_holds_every_source_file_and_only_pdeopt(source, wheel):
    expected = {
        f"{installed}/{path.relative_to(source / folder).as_posix()}"
        for folder, installed in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and path.suffix != ".md"
    }
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == expected
    assert {"pdeopt/py.typed", "pdeopt/models/bracket.py", "pdeopt/meshes/bracket.msh"} <= packed


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["from_wheel", "from_git"])
def test_the_installed_command_runs_the_bracket(origin, request, tmp_path):
    requirement = request.getfixturevalue(origin)
    programs = tmp_path / "env" / "bin"
    succeed(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    succeed(programs / "pip", "install", "-c", ROOT / "constraints.txt", requirement, cwd=tmp_path)
    succeed(programs / "pdeopt", "run", "bracket", cwd=tmp_path)
    assert json.loads((tmp_path / "runs/bracket/result.json").read_text())["converged"]
    shutil.rmtree(tmp_path / "env")  # Over a gigabyte, and pytest keeps its last three folders.
