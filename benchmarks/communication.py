"""pdeopt's own collective calls in one iteration of each method, on two ranks."""

import json
from collections import Counter
from typing import Any

from mpi4py import MPI

import pdeopt as po
from benchmarks.common import on_ranks, table
from benchmarks.common.problems import semilinear
from pdeopt.linalg.layout import Gather, Layout
from pdeopt.models import stress_sheet

CASES = {
    "homotopy": stress_sheet.problem,
    "auglag": stress_sheet.problem,
    **dict.fromkeys(("tron", "lbfgs", "rom", "sqp", "rsnk"), lambda n: semilinear(n).problem()),
}
_calls: Counter[str] = Counter()


def main() -> None:
    """Those within PETSc's solves and DOLFINx's ghost updates are not among them."""
    heading = "Reductions", "Exchanges", "Linear solves"
    table(["Method", "Mesh", *heading], on_ranks(2, __name__))


def _count(owner: type, name: str, kind: str) -> None:
    original = getattr(owner, name)

    def counted(self: Any, *arguments: Any, **options: Any) -> Any:
        _calls[kind] += getattr(self, "communicates", True)
        return original(self, *arguments, **options)

    setattr(owner, name, counted)


def _row(method: str, n: int) -> list[object]:
    problem = CASES[method](n)
    _calls.clear()
    result = po.minimize(problem, method, verbose=False)
    totals = _calls["reductions"], _calls["exchanges"], result.counts["linear_solves"]
    return [f"`{method}`", n, *(f"{total / result.iterations:,.0f}" for total in totals)]


if __name__ == "__main__":
    for reduction in ("total", "max", "any"):
        _count(Layout, reduction, "reductions")
    for direction in ("__call__", "add_back"):
        _count(Gather, direction, "exchanges")
    rows = [_row(method, n) for method in CASES for n in (16, 32)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(rows))
