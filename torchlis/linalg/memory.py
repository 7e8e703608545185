"""How much memory this process may have, and refusing what needs more."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

if sys.platform != "win32":
    import resource

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: versions 2 and 1


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once what takes more bytes than the machine has, or than a container, a queue or `ulimit` allows."""
    limits = [(psutil.virtual_memory().total, "this machine has")]
    limits += [(limit, "this container or job may use") for limit in _group_limits()]
    limits += _process_limits()
    most, source = min(limits)
    if size > most:
        raise MemoryError(f"{what} would take {size / 1e9:,.2f} GB, and {source} {most / 1e9:,.2f} GB. {advice}")


def _process_limits() -> Iterator[tuple[int, str]]:
    """What `ulimit` leaves on Linux. It counts all that is mapped, and the libraries alone map gigabytes."""
    if sys.platform == "linux":
        for flag, kind, field in ("-v", resource.RLIMIT_AS, "vms"), ("-d", resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = getattr(psutil.Process().memory_info(), field)
                yield max(limit - used, 0), f"`ulimit {flag}` leaves this process"


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group on Linux, and of those above it. Slurm sets one on the whole job."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text(errors="replace").splitlines()
    for _, controller, name in (line.split(":", 2) for line in lines):
        if controller in _LIMIT_FILES:
            group = PurePosixPath(name.lstrip("/"))
            for folder in group, *group.parents:
                with suppress(OSError, ValueError):  # a group with no limit has no file, or says "max"
                    yield int((_GROUPS / controller / folder / _LIMIT_FILES[controller]).read_text())
