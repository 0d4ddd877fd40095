"""Reference problems. Each module defines `problem(**parameters)` on the public interface."""

from pdeopt.stack import require_stack

require_stack()  # MPI must be loaded before the DOLFINx that a model imports.
