"""How much memory this process may use."""

import os
import re
import sys
from collections.abc import Iterable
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
    physical, resident = _physical_memory(), resident_bytes()
    rooms = [Room(physical, system.get("MemAvailable", physical))]
    rooms += [Room(limit, limit - resident) for limit in _limits(control_groups("memory"))]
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


def _limits(groups: Iterable[Path]) -> list[int]:
    names = "memory.limit_in_bytes", "memory.max"  # in version 1, and in version 2
    texts = (text_of(group / name).strip() for group in groups for name in names)
    return [int(text) for text in texts if text.isdigit()]
