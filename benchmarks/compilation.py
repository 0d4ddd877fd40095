"""The time to state a problem with an empty cache of forms, which no other benchmark counts."""

import json
import os
import sys
import tempfile
import time
from unittest.mock import patch

from mpi4py import MPI  # noqa: F401  DOLFINx's wheel finds MPI only once this has loaded it.

import pdeopt as po
from benchmarks.common import on_ranks, table
from benchmarks.common.problems import inversion, semilinear
from benchmarks.common.taped import Taped
from pdeopt.models import stress_sheet

N = 16  # Compiling takes as long on any mesh.
FORMS = {"semilinear": semilinear, "inversion": inversion}
CASES = [("stress_sheet", "pdeopt"), *((name, by) for name in FORMS for by in ("pdeopt", "taped"))]


def main() -> None:
    """Up to the first Hessian product, in a new process: once with an empty cache, once again."""
    table(["Problem", "Library", "First run", "Later runs"], (_row(*case) for case in CASES))


def _row(name: str, library: str) -> list[str]:
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
        seconds = [on_ranks(1, __name__, name, library) for _ in range(2)]
    label = "dolfinx-adjoint" if library == "taped" else library
    return [name, label, *(f"{each:.1f} s" for each in seconds)]


def _measure(name: str, library: str) -> float:
    began = time.perf_counter()
    if library == "taped":
        taped = Taped(FORMS[name], N)
        x = taped.forms.control.x.array.copy()
        taped.hessian(x, x + 1)
    else:
        problem = FORMS[name](N).problem() if name in FORMS else stress_sheet.problem(N)
        rf = po.ReducedFunctional(problem)
        rf.hessian(rf.start, rf.start + 1)
    return time.perf_counter() - began


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
