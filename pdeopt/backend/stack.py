"""Checks on what pip cannot guarantee: a real-valued DOLFINx, and the means to compile forms.

The set-up script loads this file before anything is installed, so it imports only the standard
library at the top.
"""

import importlib
import os
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

OLDEST_DOLFINX = (0, 11)

_GET_DOLFINX = """\
Run `pip install "dolfinx-solver-real==0.11.*"` in a virtual environment with no other petsc4py or
DOLFINx (Linux x86-64), or activate a real-valued DOLFINx 0.11 from conda or Spack."""


class StackError(ImportError):
    """Something pdeopt stands on is missing or unsuitable. The message gives the remedy."""


def require_stack() -> None:
    """Import MPI, PETSc and DOLFINx in the order they need, and check that they suit pdeopt.

    Raises:
        StackError: DOLFINx is missing, broken or too old, or PETSc's scalars are not real doubles.
    """
    try:
        # mpi4py goes first, so that the others bind to the MPI library it has loaded.
        importlib.import_module("mpi4py.MPI")
        petsc = importlib.import_module("petsc4py.PETSc")
        dolfinx = importlib.import_module("dolfinx")
    except Exception as error:  # A broken stack also raises RuntimeError, OSError and others.
        raise StackError(
            f"DOLFINx, with mpi4py and petsc4py, cannot be imported: {error}\n{_GET_DOLFINX}"
        ) from None
    if tuple(map(int, re.findall(r"\d+", dolfinx.__version__))) < OLDEST_DOLFINX:
        raise StackError(f"DOLFINx {dolfinx.__version__} is too old.\n{_GET_DOLFINX}")
    if (scalar := petsc.ScalarType.__name__) != "float64":
        raise StackError(
            f"This PETSc has {scalar} scalars, and pdeopt needs real ones (float64).\n"
            f"{_GET_DOLFINX}\nWrite a complex field as a pair of real ones."
        )


def stack_versions() -> dict[str, str]:
    """The versions of DOLFINx and PETSc. They are asked, as they may have no package metadata."""
    petsc = importlib.import_module("petsc4py.PETSc")
    return {
        "dolfinx": importlib.import_module("dolfinx").__version__,
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
    }


def require_compiler() -> None:
    """Check that DOLFINx will be able to compile forms.

    Raises:
        StackError: There is no C compiler, or Python's headers are missing.
    """
    if missing := missing_build_tools():
        raise StackError(
            f"Forms are compiled to C, and this machine lacks {' and '.join(missing)}.\n"
            f"On Debian or Ubuntu: sudo apt-get install {' '.join(missing.values())}"
        )


def missing_build_tools() -> dict[str, str]:
    """What the form compiler needs and cannot find, each with the Debian package that has it."""
    missing = {}
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        missing[f"a C compiler ({compiler}, or another named in $CC)"] = "build-essential"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing["Python's headers (Python.h)"] = f"python3.{sys.version_info.minor}-dev"
    return missing
