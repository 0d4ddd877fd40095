"""The folders that are installed, and commands that must not see the checkout."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDERS = {"pdeopt": "pdeopt", "models": "pdeopt/models", "meshes": "pdeopt/meshes"}


def succeed(*command, cwd):
    # With the checkout on PYTHONPATH, it would stand in for what was installed.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    run = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
