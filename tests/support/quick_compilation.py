"""The tests compile over a thousand small forms. This halves what each one costs.

For such a form, the C compiler spends most of its time on Python.h and on optimizing, and
setuptools on listing the installed packages six times over.
"""

import importlib.metadata
import json
import os
import shlex
import subprocess
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

FLAGS = "-O1", "-g0"
HEADER = "#define Py_LIMITED_API\n#include <Python.h>\n"  # As each of cffi's modules begins.


def enable():
    """For this process, and through DOLFINx's file of options for those that it starts."""
    importlib.metadata.entry_points = cache(importlib.metadata.entry_points)
    # The options are part of a form's signature, so this path must be the same in every session.
    root = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = root / "pdeopt-tests" / sysconfig.get_config_var("SOABI")
    if os.environ.get("XDG_CONFIG_HOME") != str(folder):
        (folder / "dolfinx").mkdir(parents=True, exist_ok=True)
        options = {"cffi_extra_compile_args": [*FLAGS, *_precompiled(folder / "prelude.h")]}
        _write(folder / "dolfinx/dolfinx_jit_options.json", json.dumps(options))
        os.environ["XDG_CONFIG_HOME"] = str(folder)


def _precompiled(header):
    """The flags that use a precompiled Python.h, or none if this compiler cannot make one."""
    if not header.exists():
        _write(header, HEADER)
    own = (os.environ.get(name, sysconfig.get_config_var(name)) for name in ("CC", "CFLAGS"))
    command = [*shlex.split(" ".join(own)), "-fPIC", "-std=c17", *FLAGS, "-x", "c-header", header]
    draft = header.with_suffix(f".{os.getpid()}")
    with suppress(OSError, subprocess.CalledProcessError):
        include = sysconfig.get_path("include")
        subprocess.run([*command, "-I", include, "-o", draft], check=True, capture_output=True)
        draft.replace(f"{header}.gch")
        return "-include", str(header)
    return ()


def _write(path, text):
    """In one step, since other ranks and sessions may be reading it."""
    (draft := path.with_suffix(f".{os.getpid()}")).write_text(text)
    draft.replace(path)
