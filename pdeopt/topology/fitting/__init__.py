"""From a density to a body-fitted mesh. See docs/fitting.md."""

from pdeopt.topology.fitting.fit import fit

__all__ = ["fit"]
