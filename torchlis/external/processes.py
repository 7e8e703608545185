"""Ending a run with all that it has started."""

import secrets
import time
from contextlib import suppress

import psutil

_GRACE = 1.0  # seconds between SIGTERM and SIGKILL, in which a launcher such as srun can end its remote part
_POLL = 0.01  # seconds, which is short beside the grace and long beside a look at the processes
_SWEEPS = 5  # at most, since a process may start another while it is being ended


def new_mark() -> str:
    """The name of an environment variable that tells the processes of one run.

    Unlike a process group, it follows a solver into a session of its own, and leaves the run within reach of Ctrl-C.
    """
    return f"TORCHLIS_RUN_{secrets.token_hex(8).upper()}"


def end_run(pid: int, mark: str | None) -> None:
    """End a child that has not been waited for, its descendants, and the orphans that have inherited its `mark`."""
    with suppress(psutil.NoSuchProcess):
        root, known = psutil.Process(pid), dict[psutil.Process, None]()
        for sweep in range(_SWEEPS):
            found = root, *root.children(recursive=True), *(_marked(mark, root.create_time()) if mark else ())
            known |= dict.fromkeys(found)  # parents before children, which their times are too coarse to tell
            if not (alive := list(filter(_is_alive, known))):
                return
            for process in sorted(alive, key=psutil.Process.create_time):  # a script first, or it would go on
                with suppress(psutil.Error):
                    process.kill() if sweep else process.terminate()
            deadline = time.monotonic() + _GRACE
            while any(map(_is_alive, alive)) and time.monotonic() < deadline:
                time.sleep(_POLL)


def _marked(mark: str, since: float) -> list[psutil.Process]:
    found: list[psutil.Process] = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.create_time() >= since and mark in process.environ():
                found += process, *process.children(recursive=True)
    return found


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
