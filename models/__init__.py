"""Reference problems. Each module defines `problem(**parameters)` on the public interface.

docs/model-data.md lists where each departs from its paper.
"""

from pdeopt.backend.stack import require_stack

require_stack()  # MPI must be loaded before the DOLFINx that a model imports.
