import resource

import psutil
import pytest

from torchlis.linalg import memory


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out the control groups of a machine with 64 GB."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 64e9}))
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"cgroup": "0::/", "memory.max": 4 * 10**9},
        {"cgroup": "0::/job:7/step", "job:7/step/memory.max": "max", "job:7/memory.max": 4 * 10**9},
        {"cgroup": "0::/job/step", "job/step/memory.max": 4 * 10**9, "job/memory.max": 8 * 10**9},
        {"cgroup": "5:cpu,cpuacct:/\n4:memory:/job\n0::/", "memory/job/memory.limit_in_bytes": 4 * 10**9},
        {"cgroup": "4:memory:/on/the/host", "memory/memory.limit_in_bytes": 4 * 10**9},
    ],
    ids=["container", "job above its step", "step below its job", "version 1", "version 1 container"],
)
def test_a_container_or_a_queue_lowers_the_limit(system, files):
    system(files)
    memory.require_memory(3.9e9, "the runs", "Lower the budget.")
    with pytest.raises(MemoryError, match=r"the runs would take 4\.10 GB, and this container or job may use 4\.00 GB"):
        memory.require_memory(4.1e9, "the runs", "Lower the budget.")


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"cgroup": "0::/mine", "mine/memory.max": "max", "other/memory.max": 10**9},
        {"cgroup": "4:memory:/", "memory/memory.limit_in_bytes": 2**63 - 4096},
    ],
    ids=["not Linux", "another's limit", "version 1 with no limit"],
)
def test_otherwise_the_machine_is_the_limit(system, files):
    system(files)
    memory.require_memory(63e9, "the runs", "Lower the budget.")
    with pytest.raises(MemoryError, match=r"this machine has 64\.00 GB\. Lower the budget\."):
        memory.require_memory(65e9, "the runs", "Lower the budget.")


@pytest.mark.parametrize(
    ("flag", "kind", "field"), [("-v", resource.RLIMIT_AS, "vms"), ("-d", resource.RLIMIT_DATA, "data")]
)
def test_ulimit_lowers_the_limit_to_what_is_not_mapped_yet(system, flag, kind, field):
    limits = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), field) + 10**9, limits[1]))
    try:
        memory.require_memory(0.9e9, "the runs", "Lower the budget.")
        with pytest.raises(MemoryError, match=f"`ulimit {flag}` leaves this process"):
            memory.require_memory(1.1e9, "the runs", "Lower the budget.")
    finally:
        resource.setrlimit(kind, limits)
