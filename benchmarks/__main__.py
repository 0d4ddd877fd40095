"""Run the benchmarks named on the command line, or all of them."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from mpi4py import MPI  # noqa: F401  DOLFINx's wheel finds MPI only once this has loaded it.

from threadpoolctl import threadpool_limits

NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name != "common" and not module.name.startswith("_")
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
for name in parser.parse_args().names or NAMES:
    if name not in NAMES:
        parser.error(f"no benchmark is called {name}; choose from {', '.join(NAMES)}")
    benchmark = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}\n\n{benchmark.__doc__}", flush=True)
    with threadpool_limits(1):
        benchmark.main()
