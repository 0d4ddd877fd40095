"""A disk that fails ends a run alike on all ranks, and the last accepted design is kept."""

import errno
import os
import resource
from contextlib import contextmanager

import numpy as np
import pytest
from problems import COMM, heated, on_root, owned, solve
from sabotage import Sabotage

import pdeopt as po

pytestmark = pytest.mark.usefixtures("without_pictures")


@contextmanager
def disk():
    """Gives a function after which this rank's files cannot grow beyond so many bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("full_on", {0, COMM.size - 1})
def test_a_disk_that_fills_up(full_on, shared_tmp_path):
    whole, problem = solve(heated(limit=0.9)), heated(limit=0.9)
    with disk() as fill:
        sabotage = Sabotage(problem, lambda: COMM.rank == full_on and fill(600))
        with pytest.raises(OSError, match=r"Could not write.*last accepted design"):
            solve(problem, output=shared_tmp_path, callback=sabotage)
    assert whole.history[len(sabotage.designs) - 1].iteration >= 2
    assert not list(shared_tmp_path.rglob("*.tmp"))
    kept = owned(problem.control).copy()
    seen = Sabotage(again := heated(limit=0.9), lambda: None)
    rest = solve(again, output=shared_tmp_path, resume=True, callback=seen)
    assert rest.objective == pytest.approx(whole.objective, rel=1e-8)
    assert any(np.allclose(kept, design, atol=1e-7) for design in seen.designs)


def test_a_disk_without_space_says_so(shared_tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match="No space left") as caught:
        solve(heated(), output=shared_tmp_path)
    assert caught.value.errno == errno.ENOSPC


@pytest.mark.parametrize("name", ["a file", "a file/run"])
def test_an_unwritable_folder_is_found_before_the_first_step(name, shared_tmp_path):
    on_root((shared_tmp_path / "a file").touch)
    with pytest.raises(po.ProblemError, match="a file"):
        solve(heated(), output=shared_tmp_path / name, callback=pytest.fail)
