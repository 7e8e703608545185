"""How much memory this process may have, and refusing what needs more."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: versions 2 and 1


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once what takes more bytes than the machine has, or than a container or a queue allows."""
    limits = [(psutil.virtual_memory().total, "this machine has")]
    most, source = min(limits + [(limit, "this container or job may use") for limit in _group_limits()])
    if size > most:
        raise MemoryError(f"{what} would take {size / 1e9:,.2f} GB, and {source} {most / 1e9:,.2f} GB. {advice}")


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
