"""A distributed array as a whole on rank 0, for files and for serial optimizers."""

from mpi4py import MPI

import numpy as np


def collected(comm: MPI.Comm, part: np.ndarray, axis: int = 0) -> np.ndarray:
    """The ranks' parts end to end on rank 0, and no entries on the others. Collective."""
    if comm.size == 1:
        return part
    return np.concatenate(comm.gather(part) or np.split(part, [0], axis)[:1], axis)
