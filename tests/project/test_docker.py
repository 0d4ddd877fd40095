"""The Dockerfile as text, and the Slurm script with stand-ins for Slurm's commands."""

import json
import os
import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
INSTRUCTIONS = list(
    runpy.run_path(str(ROOT / "docker/check.py"))["instructions"](ROOT / "docker/Dockerfile")
)


def arguments_of(keyword):
    return [rest for name, rest in INSTRUCTIONS if name == keyword]


def command_with(words):
    (found,) = (part for run in arguments_of("RUN") for part in run.split("&&") if words in part)
    return shlex.split(found)


def copied():
    """Each source of a COPY, and where it lands."""
    lists = [rest.split() for rest in arguments_of("COPY")]
    return {
        source: Path(target, source) if (ROOT / source).is_file() else Path(target)
        for *sources, target in lists
        for source in sources
    }


def test_the_image_takes_its_pins_from_the_constraints_alone():
    pip = command_with("pip install")
    assert pip[pip.index("--constraint") + 1] == "constraints.txt"
    assert copied()["constraints.txt"] == Path("constraints.txt")
    assert not [word for word in pip if "==" in word]


def test_the_image_has_the_libraries_that_make_asks_for():
    libraries = runpy.run_path(str(ROOT / "scripts/make_venv.py"))["LIBRARIES"]
    assert {*libraries.values(), "gcc", "python3-dev"} <= {*command_with("apt-get install")}


def test_all_that_the_wheel_needs_is_copied_to_its_place():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, folders = settings["project"], settings["tool"]["setuptools"]["package-dir"].values()
    needed = ["pyproject.toml", project["readme"], *project.get("license-files", ()), *folders]
    assert {name: Path(name) for name in needed}.items() <= copied().items()


def test_the_engine_is_sent_what_is_copied_and_no_more():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    rules = [line for line in lines if not line.startswith("#")]
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == set(copied())


def test_the_image_runs_pdeopt_as_a_user_other_than_root():
    # A number, since Kubernetes cannot tell from a name that the user is not root.
    assert all(int(number) > 0 for number in arguments_of("USER")[-1].split(":"))
    # A list, since a shell would take neither the arguments nor the signal.
    assert json.loads(arguments_of("ENTRYPOINT")[-1]) == ["pdeopt"]
    assert arguments_of("STOPSIGNAL") == ["SIGINT"]


SRUN = """#!/bin/sh
if [ "$1" = python ]; then printf '%s\\n' $SIZES; exit; fi
printf '%s\\n' "$@" > ran
if [ -n "$STATUS" ]; then printf '{\\n  "status": "%s"\\n}\\n' "$STATUS" > "my run/result.json"; fi
exit "$CODE"
"""
SCONTROL = '#!/bin/sh\necho "$@" > asked\n'


@pytest.fixture
def job(tmp_path):
    """Runs the script in a folder where an earlier job was interrupted. Gives its exit code."""
    for name, text in (("srun", SRUN), ("scontrol", SCONTROL)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    earlier = tmp_path / "my run/result.json"
    earlier.parent.mkdir()
    earlier.write_text(json.dumps({"status": "interrupted"}, indent=2))
    os.utime(earlier, (0, 0))

    def run(code, status, sizes="2 2", restarts=0):
        variables = {"CODE": str(code), "STATUS": status, "SIZES": sizes}
        slurm = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_RESTART_COUNT": str(restarts)}
        return subprocess.run(
            ["bash", ROOT / "scripts/pdeopt.slurm", "my part.py", "my run", "--tol", "1e-8"],
            cwd=tmp_path,
            env={"PATH": f"{tmp_path}:{os.environ['PATH']}", **variables, **slurm},
            timeout=30,
            check=False,
        ).returncode

    return run


def test_an_interrupted_job_is_queued_again_to_resume(job, tmp_path):
    job(1, "interrupted", restarts=8)
    expected = "pdeopt run 'my part.py' --output 'my run' --resume --tol 1e-8"
    assert (tmp_path / "ran").read_text().splitlines() == shlex.split(expected)
    assert (tmp_path / "asked").read_text() == "requeue 7\n"


@pytest.mark.parametrize(
    ("code", "status", "restarts"),
    [
        pytest.param(0, "converged", 0, id="converged"),
        pytest.param(1, "stalled", 0, id="not converged"),
        pytest.param(1, "", 0, id="failed with no new result"),
        pytest.param(3, "interrupted", 0, id="crashed while writing"),
        pytest.param(1, "interrupted", 9, id="tenth job"),
    ],
)
def test_any_other_job_ends_with_the_code_of_pdeopt(job, tmp_path, code, status, restarts):
    assert job(code, status, restarts=restarts) == code
    assert not (tmp_path / "asked").exists()


def test_tasks_that_are_not_one_mpi_job_never_start_pdeopt(job, tmp_path, capfd):
    assert job(0, "converged", sizes="1 1") == 2
    assert "SLURM_MPI_TYPE" in capfd.readouterr().err
    assert not (tmp_path / "ran").exists()
