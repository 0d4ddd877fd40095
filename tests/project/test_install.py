"""pdeopt as it is installed outside the checkout."""

import json
import shutil
import sys
import zipfile

import pytest
from packaged import FOLDERS, ROOT, succeed

from pdeopt.cli.models import shipped


def environment(requirement, folder):
    """Yields the programs of a new environment."""
    programs = folder / "env" / "bin"
    succeed(sys.executable, "-m", "venv", "env", cwd=folder)
    succeed(programs / "pip", "install", "-c", ROOT / "constraints.txt", requirement, cwd=folder)
    yield programs
    shutil.rmtree(folder / "env")  # Over a gigabyte, and pytest keeps its last three folders.


@pytest.fixture(scope="module")
def from_wheel(wheel, tmp_path_factory):
    yield from environment(f"{wheel}[fenicsx,mmg]", tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def from_git(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        succeed(*git, *arguments, cwd=source)
    # The pip that comes with Python 3.12.1 takes no URL without a host.
    url = source.as_uri().replace("file://", "file://localhost")
    yield from environment(f"pdeopt[fenicsx] @ git+{url}", tmp_path)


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
    assert "pdeopt/io/report/viewer.js" in packed


def test_the_wheel_carries_the_licence(wheel):
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("/licenses/LICENSE"))
        assert archive.read(name) == (ROOT / "LICENSE").read_bytes()


@pytest.mark.slow
def test_an_install_from_git_runs_the_bracket(from_git, tmp_path):
    succeed(from_git / "pdeopt", "run", "bracket", cwd=tmp_path)
    assert json.loads((tmp_path / "runs/bracket/result.json").read_text())["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("model", shipped())
def test_every_model_converges_from_the_wheel(model, from_wheel, tmp_path):
    objectives = []
    for ranks, launcher in ((1, ()), (2, (from_wheel / "mpiexec", "-n", "2"))):
        folder = tmp_path / f"on-{ranks}"
        succeed(*launcher, from_wheel / "pdeopt", "run", model, "--output", folder, cwd=tmp_path)
        result = json.loads((folder / "result.json").read_text())
        assert result["converged"]
        objectives.append(result["objective"])
    # A layout ends at a looser tolerance, and rounding decides where within it.
    accuracy = max(1e-4, result["tol"])
    if (
        "layout" in result["timings"]
    ):  # A part is as far apart as the layouts that it was fitted to.
        accuracy = json.loads((folder / "layout/result.json").read_text())["tol"]
    # Some optima are near 1e-8, so the absolute tolerance only covers those that are zero.
    assert objectives[1] == pytest.approx(objectives[0], rel=accuracy, abs=1e-14)
