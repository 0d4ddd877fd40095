"""A fault in the middle of a run."""

import numpy as np
from problems import owned

from pdeopt.io.folder.archive import read_archive


class Sabotage:
    """A callback that does harm at the second iteration, and remembers the accepted designs."""

    def __init__(self, problem, harm):
        self.problem, self.harm, self.designs = problem, harm, []

    def __call__(self, record):
        self.designs.append(owned(self.problem.control).copy())
        if record.iteration == 2:
            self.harm()

    def assert_nothing_is_lost(self, folder):
        assert len(self.designs) >= 3
        assert np.array_equal(owned(self.problem.control), self.designs[-1])
        assert np.isfinite(self.problem.state.x.array).all()
        assert len(read_archive(folder / "checkpoint.npz")["history"]) == len(self.designs)
