"""Where this process's time goes. Time in an inner activity is not charged to the outer one."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_seconds: dict[str, float] = defaultdict(float)
_inner = [0.0]


@contextmanager
def timed(activity: str) -> Iterator[None]:
    """Charge the time of a block, or of each call of a function."""
    began = time.perf_counter()
    _inner.append(0.0)
    try:
        yield
    finally:
        elapsed = time.perf_counter() - began
        _seconds[activity] += elapsed - _inner.pop()
        _inner[-1] += elapsed


def readings() -> dict[str, float]:
    """The seconds so far, by activity."""
    return dict(_seconds)
