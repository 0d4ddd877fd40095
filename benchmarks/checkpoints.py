"""The share of a run's time that checkpoints and the design's history take."""

import tempfile
import warnings
from pathlib import Path

import pdeopt as po
from benchmarks.common import table, verdict
from pdeopt.models import conductivity_inversion, stress_sheet, topology

CASES = {
    "`stress_sheet`, 32,768 limits": (lambda: stress_sheet.problem(256), "homotopy"),
    "`topology`": (topology.problem, "tron"),
    "`conductivity_inversion`, nx = 128": (lambda: conductivity_inversion.problem(128), "lbfgs"),
}


def main() -> None:
    """The last has short steps and much to remember, so that not every step is saved."""
    rows, shares = [], []
    for name, (build, method) in CASES.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore", category=po.ConvergenceWarning),
        ):
            result = po.minimize(build(), method, output=folder, verbose=False, max_iterations=100)
            size = Path(folder, "checkpoint.npz").stat().st_size
        shares.append(result.timings["checkpoints and frames"] / result.seconds)
        figures = result.iterations, f"{result.seconds:.1f}", f"{size / 1e6:.1f} MB"
        rows.append([name, f"`{method}`", *figures, f"{shares[-1]:.1%}"])
    table(["Model", "Method", "Steps", "Seconds", "A checkpoint", "Share"], rows)
    verdict("under 5% of the time", max(shares) < 0.05)
