"""The cores and memory that this process may use. A container or a batch job gets less than its host has."""

import gc
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MAPPINGS, MAPPINGS_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Of versions 2 and 1 of cgroups: the limit, the usage, and the part of it that the kernel would reclaim.
_MEMORY_FILES = [
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def n_cores() -> int:
    allowed = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        text = " ".join(_read(group / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
        if quota := re.fullmatch(r"\s*(\d+)\s+(\d+)\s*", text):
            allowed.append(math.ceil(int(quota[1]) / int(quota[2])))
    return max(min(allowed), 1)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For imports and traces. They make many objects and little garbage, so it would search in vain."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def memory() -> tuple[int, int]:
    """The bytes that it may have in all, and those of them that are free."""
    import psutil

    host = psutil.virtual_memory()
    total, free = host.total, host.available
    if hasattr(psutil, "RLIMIT_AS"):  # which `ulimit -v` sets
        process = psutil.Process()
        if (room := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            total, free = min(total, room), min(free, max(room - process.memory_info().vms, 0))
    for group in _groups("memory"):
        for limit_file, usage_file, reclaimable in _MEMORY_FILES:
            if (limit := _read(group / limit_file)).isdecimal():
                cached = re.search(rf"^{reclaimable} (\d+)", _read(group / "memory.stat"), re.MULTILINE)
                used = int(_read(group / usage_file) or 0) - (int(cached[1]) if cached else 0)
                total, free = min(total, int(limit)), min(free, max(int(limit) - used, 0))
    return total, free


def share_of_mappings() -> float:
    """Of the regions of memory that Linux lets a process map, the share in use. It is 0 on other systems."""
    limit = _read(MAPPINGS_LIMIT)
    return _read(MAPPINGS).count("\n") / int(limit) if limit.isdecimal() else 0.0


def _groups(controller: str) -> Iterator[Path]:
    """The folders of its group and of those above it, since each one's limit binds."""
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (GROUPS / controllers / level for level in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
