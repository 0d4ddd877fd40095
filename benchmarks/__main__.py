"""Run the benchmarks named on the command line, or all. Their tables go to runs/benchmarks too."""

import argparse
import importlib
import pkgutil
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TextIO

from mpi4py import MPI  # noqa: F401  DOLFINx's wheel finds MPI only once this has loaded it.

from threadpoolctl import threadpool_limits

from benchmarks.common import OUTPUT

NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not (module.ispkg or module.name == "__main__")
]


class _Both:
    """A stream that writes to the terminal and to a file."""

    def __init__(self, file: TextIO) -> None:
        self._streams = sys.stdout, file

    def write(self, text: str) -> None:
        for stream in self._streams:
            stream.write(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
for name in parser.parse_args().names or NAMES:
    if name not in NAMES:
        parser.error(f"no benchmark is called {name}; choose from {', '.join(NAMES)}")
    benchmark = importlib.import_module(f"benchmarks.{name}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with (
        (OUTPUT / f"{name}.md").open("w", encoding="utf-8") as file,
        redirect_stdout(_Both(file)),
        threadpool_limits(1),
    ):
        print(f"\n## {name}\n\n{benchmark.__doc__}", flush=True)
        benchmark.main()
