"""A lock on a file, which ends with its process however that dies."""

import errno
import fcntl
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

_NO_FLOCK = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL}


class Claim(NamedTuple):
    """A line of a lock file. The token tells apart the claims of one process."""

    host: str
    pid: int
    token: str

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def is_known_to_live(self) -> bool:
        """Of a process on another host nothing is known."""
        if self.host != socket.gethostname():
            return False
        if self.pid == os.getpid():  # In a container, each run may have the same number.
            return self in _descriptors
        try:
            os.kill(self.pid, 0)
        except OSError as error:
            return isinstance(error, PermissionError)
        return True


class LockedError(Exception):
    """Another holds the lock. The text says who."""


_descriptors: dict[Claim, int] = {}


@contextmanager
def lock(path: Path) -> Iterator[list[Claim]]:
    """Hold a lock against other processes and this one. The file exists only meanwhile.

    Where the file system has no `flock`, the first claim in the file whose process lives is the
    holder. That can be told only on its own host.

    Yields:
        The claims that were passed over without proof that their processes have ended.

    Raises:
        LockedError: At once, if it is held.
    """
    path, mine = path.absolute(), Claim(socket.gethostname(), os.getpid(), uuid.uuid4().hex)
    try:
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
            _descriptors[mine] = descriptor
            doubtful = _take(descriptor, mine)
            if _is_at(path, descriptor):  # If not, its last holder has just removed this file.
                break
            os.close(_descriptors.pop(mine))
        try:
            yield doubtful
        finally:
            with suppress(OSError):
                if mine in _descriptors and _is_at(path, descriptor):
                    path.unlink()
    finally:
        if mine in _descriptors:
            os.close(_descriptors.pop(mine))


def _take(descriptor: int, mine: Claim) -> list[Claim]:
    line = f"{mine.host} {mine.pid} {mine.token}\n".encode()
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise LockedError(next(reversed(_claims(descriptor)), "another process")) from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    else:
        os.write(descriptor, line)
        return []

    if not any(map(Claim.is_known_to_live, _claims(descriptor))):
        os.write(descriptor, line)  # Appending is atomic, so two that race agree on the first.
    claims = _claims(descriptor)
    if (holder := next(filter(Claim.is_known_to_live, claims), mine)) != mine:
        raise LockedError(holder)
    return [claim for claim in claims if claim.host != mine.host]


def _claims(descriptor: int) -> list[Claim]:
    text = os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")
    rows = (line.split() for line in text.splitlines())
    return [Claim(row[0], int(row[1]), row[2]) for row in rows if row[2:] and row[1].isdecimal()]


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _disown() -> None:
    """A forked worker that outlives its parent must not keep the parent's locks."""
    while _descriptors:
        os.close(_descriptors.popitem()[1])


os.register_at_fork(after_in_child=_disown)
