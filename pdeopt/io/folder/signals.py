"""Signals that ask a run to save itself and stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_ECHO = 1.0  # Seconds. A launcher may pass on a signal that the ranks have had already.

_arrivals: list[float] = []  # The times of the signals that are being deferred.


@contextmanager
def deferred_signals(is_wanted: bool) -> Iterator[Callable[[], bool]]:
    """Gives a test of whether a signal to stop has come. A second one ends the process.

    Where these contexts are nested, a signal counts for all of them.
    """
    may_listen = is_wanted and threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Open MPI's mpiexec follows those two with a kill, but only passes this one on.
    numbers += [signal.SIGUSR1] * (signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL)
    handlers = {number: signal.signal(number, _note) for number in numbers if may_listen}
    try:
        yield lambda: may_listen and bool(_arrivals)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if handlers and _note not in handlers.values():
            _arrivals.clear()


def _note(number: int, _: FrameType | None) -> None:
    _arrivals.append(time.monotonic())
    if _arrivals[-1] - _arrivals[0] > _ECHO:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
