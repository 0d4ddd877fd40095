"""Timing in turns, tables in Markdown, and the models that several benchmarks run."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

OUTPUT = Path("runs", "benchmarks")
SLIDES_EXAMPLES = (
    "burgers",
    "navier_stokes_step",
    "source_inversion",
    "wave_focusing",
    "plane_wave",
    "conductivity_inversion",
    "elastic_inversion",
    "poisson_boltzmann",
    "uncertain_source",
)


def medians(tasks: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median seconds of each task. They take turns, so a slow spell hits them all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            began = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(values) for name, values in seconds.items()}


def on_ranks(count: int, module: str, *arguments: object) -> Any:
    """Run a module in processes of its own, and read the JSON that it prints."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(count), sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it comes."""
    print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def verdict(claim: str, is_met: bool) -> None:
    """Print a target, and whether this run met it."""
    print(f"\nTarget: {claim}. {'Met' if is_met else 'MISSED'}.", flush=True)
