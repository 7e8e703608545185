"""Keeping other processes out of a folder."""

import errno
import os
import sys
from collections.abc import Callable
from pathlib import Path

if sys.platform != "win32":
    import fcntl


class NoLocks(OSError):
    """The file system cannot lock files."""


def lock(path: Path) -> Callable[[], None]:
    """Take the lock on a file, and return the function that lets it go. `BlockingIOError` if another process has it.

    SQLite's own locks are lost when the process closes any copy of the file's descriptor, as a backup does. This kind
    belongs to one descriptor. On Windows nothing is done, since SQLite's locks there have no such fault.
    """
    if sys.platform == "win32":
        return lambda: None
    descriptor, owner = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), os.getpid()
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise NoLocks from error
        raise

    def release() -> None:
        if os.getpid() == owner:  # forked workers share the descriptor, and must neither keep the lock nor drop it
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)

    return release
