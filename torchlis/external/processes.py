"""Ending a run with all that it has started."""

import time
from collections.abc import Callable, Set
from contextlib import suppress

import psutil

_GRACE = 1.0  # seconds between SIGTERM and SIGKILL, in which a launcher such as srun can end its remote part
_POLL = 0.01  # seconds, which is short beside the grace and long beside a look at the processes
_SWEEPS = 5  # at most, since a process may start another while it is being ended


def end_run(pid: int, mark: str | None) -> None:
    """End a child that has not been waited for, its descendants, and the orphans that have inherited its `mark`."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        marks = set() if mark is None else {mark}
        _end(lambda: [*_family(root), *_marked(marks, root.create_time())])


def end_marked(marks: Set[str]) -> None:
    """End the processes that have one of these environment variables, and their descendants."""
    _end(lambda: _marked(marks, 0))


def _end(find: Callable[[], list[psutil.Process]]) -> None:
    known: dict[psutil.Process, None] = {}
    for sweep in range(_SWEEPS):
        known |= dict.fromkeys(find())  # parents before children, which their times are too coarse to tell
        if not (alive := list(filter(_is_alive, known))):
            return
        for process in sorted(alive, key=psutil.Process.create_time):  # a script first, or it would go on
            with suppress(psutil.Error):
                process.kill() if sweep else process.terminate()
        deadline = time.monotonic() + _GRACE
        while any(map(_is_alive, alive)) and time.monotonic() < deadline:
            time.sleep(_POLL)


def _marked(marks: Set[str], since: float) -> list[psutil.Process]:
    found: list[psutil.Process] = []
    for process in psutil.process_iter() if marks else ():
        with suppress(psutil.Error):
            if process.create_time() >= since and not marks.isdisjoint(process.environ()):
                found += _family(process)
    return found


def _family(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
