"""Bring .venv up to date with pyproject.toml and constraints.txt. Started by setup.sh."""

import argparse
import ctypes
import hashlib
import importlib.util
import os
import platform
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
STAMP = VENV / "pdeopt-installed"

# What the Gmsh wheel links to, and EGL for pictures without a screen; with their Debian packages.
LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libfontconfig.so.1": "libfontconfig1",
    "libGL.so.1": "libgl1",
    "libGLU.so.1": "libglu1-mesa",
    "libgomp.so.1": "libgomp1",
    "libXcursor.so.1": "libxcursor1",
    "libXft.so.2": "libxft2",
    "libXinerama.so.1": "libxinerama1",
    "libXrender.so.1": "libxrender1",
}

# For the test of the report, which is skipped without them.
BROWSER = {"chromium": "chromium", "chromedriver": "chromium-driver"}

# Ipopt is optional, and has no wheel for Python 3.14.
EXTRAS = "fenicsx,dev" if sys.version_info >= (3, 14) else "fenicsx,ipopt,dev"

VERIFY = """
from pdeopt.backend.stack import require_stack
try:
    require_stack()
    import gmsh
except (ImportError, OSError) as error:
    raise SystemExit(error)
"""


def main() -> None:
    """Check the machine, then do as little as gives a working environment."""
    parser = argparse.ArgumentParser(prog="scripts/setup.sh", description=__doc__)
    parser.add_argument("--apt-get", action="store_true", help="install missing system packages")
    if parser.parse_args().apt_get:
        browser = [package for program, package in BROWSER.items() if not shutil.which(program)]
        apt_get(list(missing_from_system().values()), browser)
    require_platform()
    require_system()

    pins = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(pins + bytes(ROOT)).hexdigest()
    if STAMP.exists() and STAMP.read_text() == digest and not failure_of(PYTHON, "-Ic", VERIFY):
        return
    STAMP.unlink(missing_ok=True)
    if not has_own_pip():
        create()
    install()
    if failure := failure_of(PYTHON, "-Ic", VERIFY):
        sys.exit(f"{failure}\nTo start afresh, delete .venv and run this command again.")
    STAMP.write_text(digest)


def require_platform() -> None:
    """Stop where the DOLFINx wheel cannot run, before pip says so less clearly."""
    library, version = platform.libc_ver()
    recent = library == "glibc" and tuple(map(int, version.split("."))) >= (2, 34)
    if not (recent and platform.machine() == "x86_64"):
        sys.exit(
            f"The DOLFINx wheel needs Linux x86-64 with glibc 2.34 or newer, and this is "
            f"{platform.platform()}.\nInstall DOLFINx 0.11 with conda or Spack, then run "
            "`pip install .` in that environment (see docs/install.md)."
        )


def require_system() -> None:
    """Stop with one message that lists everything pip cannot install."""
    if missing := missing_from_system():
        lines = "".join(f"  {need}\n" for need in missing)
        sys.exit(
            f"pdeopt needs these, and this machine lacks them:\n{lines}"
            f"On Debian or Ubuntu: sudo apt-get install {' '.join(missing.values())}"
        )


def missing_from_system() -> dict[str, str]:
    """Each missing tool or library, with the Debian package that has it."""
    stack = runpy.run_path(str(ROOT / "pdeopt/backend/stack.py"))
    missing: dict[str, str] = stack["missing_build_tools"]()
    if not importlib.util.find_spec("ensurepip"):
        missing["Python's venv module"] = f"python3.{sys.version_info.minor}-venv"
    for library, package in LIBRARIES.items():
        try:
            ctypes.CDLL(library)
        except OSError:
            missing[f"the library {library}"] = package
    return missing


def apt_get(*groups: list[str]) -> None:
    """Install system packages. If that fails, `require_system` says what is still missing.

    Each group has its own command, so that a name unknown to this system spoils no other group.
    """
    unattended = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    installs = [["install", "--yes", "--no-install-recommends", *each] for each in groups if each]
    for command in [["update"], *installs] if installs else []:
        subprocess.run(["apt-get", "-qq", *command], env=unattended, check=False)


def has_own_pip() -> bool:
    """Whether .venv is usable: not half made, and not moved or copied from another folder."""
    pip = VENV / "bin" / "pip"
    return (
        Path(sys.prefix).resolve() == VENV.resolve()
        and not failure_of(pip, "--version")
        and str(VENV.resolve()) in pip.read_text()
    )


def create() -> None:
    """Make an empty .venv, in place of whatever is there."""
    print(f"Making .venv with Python {platform.python_version()}", flush=True)
    if failure := failure_of(sys.executable, "-m", "venv", "--clear", VENV):
        sys.exit(f"Could not make .venv: {failure}")


def install() -> None:
    """Install the checkout, editable, with its extras at the pinned versions."""
    print("Installing pdeopt and its stack into .venv (minutes, the first time)", flush=True)
    pip = (PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    pinned = ("--only-binary=:all:", "--constraint", "constraints.txt")
    if failure := failure_of(*pip, *pinned, "--editable", f".[{EXTRAS}]"):
        sys.exit(
            f"pip could not install DOLFINx and the other packages:\n{failure}\n"
            "Check the network and the free disk space, then run this command again."
        )


def failure_of(*command: str | Path) -> str | None:
    """Run a command in the checkout. Give what it printed if it failed, and None if it did not."""
    try:
        run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    except OSError as error:
        return str(error)
    if run.returncode == 0:
        return None
    return (run.stdout + run.stderr).strip() or f"{command[0]} ended with code {run.returncode}"


if __name__ == "__main__":
    main()
