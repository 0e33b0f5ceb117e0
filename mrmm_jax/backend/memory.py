"""How much memory this process may use."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from mrmm_jax.backend.files import control_groups, text_of

UNLIMITED = 2**60


class Room(NamedTuple):
    """In bytes. `total` does not change from one moment to the next, so plans can rest on it."""

    total: int
    free: int


def host_room() -> Room:
    """The tightest of the machine's memory, its control groups' limits and `ulimit -v`."""
    system, process = _kilobyte_table("/proc/meminfo"), _kilobyte_table("/proc/self/status")
    physical, tasks = _physical_memory(), _tasks_here()
    rooms = [Room(physical // tasks, system.get("MemAvailable", physical))]
    rooms += _group_rooms(control_groups("memory"), tasks, resident_bytes())
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            rooms.append(Room(limit, limit - process.get("VmSize", 0)))
    return Room(*map(min, zip(*rooms, strict=True)))


def resident_bytes() -> int:
    return _kilobyte_table("/proc/self/status").get("VmRSS", 0)


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return UNLIMITED


def _kilobyte_table(path: str) -> dict[str, int]:
    return {
        name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text_of(path))
    }


def _tasks_here() -> int:
    """How many tasks of a SLURM step may share this node. It lists them as in "4(x2),3"."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    return max([1, *map(int, re.findall(r"(?:^|,)(\d+)", listed))])


def _group_rooms(groups: Iterable[Path], tasks: int, resident: int) -> Iterator[Room]:
    """Each task gets an equal share of a group's limit, unless the group is that task's own."""
    for group in groups:
        for name in ("memory.limit_in_bytes", "memory.max"):  # in version 1, and in version 2
            if (limit := text_of(group / name).strip()).isdigit():
                share = int(limit) // (1 if group.name.startswith("task_") else tasks)
                # Of all its processes, without the file cache, which gives way.
                used = re.search(r"^(?:total_rss|anon) (\d+)", text_of(group / "memory.stat"), re.M)
                yield Room(share, min(share - resident, int(limit) - int(used[1] if used else 0)))
