"""UFL pieces for topology optimization by a density. See docs/topology.md."""

from mpi4py import MPI  # noqa: F401  A script may import this first, and DOLFINx needs it.

from pdeopt.topology.fitting import fit
from pdeopt.topology.material import simp
from pdeopt.topology.projection import heaviside
from pdeopt.topology.regions import passive
from pdeopt.topology.regularization import helmholtz_filter, total_variation
from pdeopt.topology.robust import least_width
from pdeopt.topology.stress import stress_limit

__all__ = [
    "fit",
    "heaviside",
    "helmholtz_filter",
    "least_width",
    "passive",
    "simp",
    "stress_limit",
    "total_variation",
]
