"""How much memory there is, how much a run needs, and refusing a run that cannot fit."""

import functools
import math
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax

from mrmm_jax.model import Model, draw_events, draw_hyperparameters
from mrmm_jax.runner.devices import Placement, shapes_of
from mrmm_jax.runner.job import Job

_UNKNOWN = 2**60
_USUAL_COMPONENTS = 3  # a low guess, until the chains show how many they hold
_TRACE_BYTES = 100  # of one draw: its raw scalars, their float64 copies, and the indices of joining
_TABLE_COPIES = 2  # of the slots × rows table of likelihoods, alive at once in a sweep
_STATE_COPIES = 4  # on the host: the old state, the blocks' results, their join, and a checkpoint


class Room(NamedTuple):
    """In bytes. `total` does not change from one moment to the next, so plans can rest on it."""

    total: int
    free: int


def host_room() -> Room:
    """The tightest of the machine's memory, its control groups' limits and `ulimit -v`."""
    system, process = _kilobyte_table("/proc/meminfo"), _kilobyte_table("/proc/self/status")
    physical, resident = _physical_memory(), process.get("VmRSS", 0)
    rooms = [Room(physical, system.get("MemAvailable", physical))]
    rooms += [Room(limit, limit - resident) for limit in _control_group_limits()]
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            rooms.append(Room(limit, limit - process.get("VmSize", 0)))
    return Room(*map(min, zip(*rooms, strict=True)))


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _UNKNOWN


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _kilobyte_table(path: str) -> dict[str, int]:
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", _text(path))}


def _control_group_limits(
    groups: str | Path = "/proc/self/cgroup", root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """A limit on any group above this process's binds it too."""
    texts = []
    for controllers, group in re.findall(r"^\d+:(|memory):/(.*)$", _text(groups), re.MULTILINE):
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, version 2
        for folder in (Path(group), *Path(group).parents):
            texts.append(_text(root / controllers / folder / name).strip())
    return [int(text) for text in texts if text.isdigit()]


class Footprint(NamedTuple):
    """The bytes that one chain of a job needs."""

    sweep: int  # on its device, while its block runs
    state: int  # on the host, all through the run
    draws: int  # on the host, when all are stored


def footprint(job: Job) -> Footprint:
    dim, word = job.subject.data.shape[1], jax.dtypes.canonicalize_dtype(float).itemsize
    event = word * _numbers_per_event(job.model_signature, dim)
    tables = word * job.rows * (_TABLE_COPIES * (job.slots + 1) + 8 * dim + 16)
    if job.subject.model.thinning.repels:  # and the tables of light
        tables += word * _TABLE_COPIES * job.slots**2
    components: float = _USUAL_COMPONENTS
    if job.state is not None:
        components = float(job.state.survivors.mask.sum(axis=1).mean())
    return Footprint(
        sweep=tables + job.slots * event * (2 * job.records_per_chunk + 16),
        state=4 * job.rows + 2 * job.slots * event,
        draws=math.ceil(job.settings.draws * (_TRACE_BYTES / 2 + components * event)),
    )


@functools.lru_cache(maxsize=64)
def _numbers_per_event(model_signature: tuple, dim: int) -> int:
    def draw(model: Model) -> tuple:
        key, model = jax.random.key(0), model._bind(dim)
        _, learned = draw_hyperparameters(key, model)
        event = draw_events(key, model._given(learned), jax.numpy.zeros(1))
        return event.location, event.spread, event.log_weight

    return sum(part.size for part in jax.eval_shape(draw, shapes_of(model_signature)))


def held_bytes(job: Job) -> int:
    """What the job's posterior will hold."""
    each = footprint(job)
    return job.chains * (each.state + each.draws)


class Budget(NamedTuple):
    """The memory that a call may use. Every process of a run gets the same answers."""

    placement: Placement
    for_blocks: int  # on each device; on a CPU, for all of its threads together
    limit: int  # the user's own limit on the process's resident memory

    @classmethod
    def of(cls, placement: Placement, limit: int | None = None) -> "Budget":
        limit = limit or _UNKNOWN
        local = [d for d in placement.devices if d.process_index == jax.process_index()]
        if placement.platform == "cpu":
            for_blocks = min(host_room().total, limit) // 3 // len(local)
        else:
            for_blocks = (local[0].memory_stats() or {}).get("bytes_limit", 2**32) // 2
        return cls(placement, placement.least(for_blocks), limit)

    def chains_at_once(self, job: Job) -> int:
        """How many of this job's chains may be in a sweep on one device."""
        each = footprint(job).sweep
        if self.placement.spans_processes:  # every device receives every block's results
            each *= len(self.placement.devices)
        return max(1, self.for_blocks // each)

    def free_here(self) -> int:
        resident = _kilobyte_table("/proc/self/status").get("VmRSS", 0)
        return min(host_room().free, self.limit - resident)

    def require(self, jobs: list[Job], later: int = 0) -> None:
        """Refuse if what these jobs have yet to allocate, and `later` bytes, will not fit."""
        free = self.placement.least(self.free_here())
        sweep, states, draws = 0, 0, later
        for job in jobs:
            each = footprint(job)
            states += job.chains * each.state * _STATE_COPIES
            # Joining the chunks at the end holds every draw twice.
            draws += int(job.chains * each.draws * (2 - job.draws_done / job.settings.draws))
            # A sweep that has run will fit again, though the allocator may still hold its memory.
            if self.placement.platform == "cpu" and job.slots > job.slots_swept:
                sweep = max(sweep, each.sweep)
        if sweep + states + draws <= free:
            return
        _, part, remedy = max(
            (draws, "the stored draws", "use fewer chains or draws (thin= keeps a run as long)"),
            (states, "the chains' states", "use fewer chains, or fit a sample of the rows"),
            (sweep, "a sweep", "use a smaller capacity, or fit a sample of the rows"),
        )
        raise ValueError(
            f"this run needs about {_gigabytes(sweep + states + draws)} more memory, mostly for"
            f" {part}, and {_gigabytes(max(free, 0))} is free: {remedy}"
        )


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.2f} GB"
