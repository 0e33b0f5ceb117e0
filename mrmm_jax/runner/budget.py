"""How much memory a run needs, and refusing one that cannot fit."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import jax

from mrmm_jax._numerics.loops import NUMBERS_AT_ONCE
from mrmm_jax.backend import memory
from mrmm_jax.backend.compilation import shapes_of
from mrmm_jax.backend.devices import Placement
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.model import Model, bound, draw_events, draw_hyperparameters, given
from mrmm_jax.plan import padded_rows
from mrmm_jax.runner.job import Job

_ASSUMED_BYTES = 2**32
_USUAL_COMPONENTS = 3  # a low guess, until the chains show how many they hold
_TRACE_BYTES = 100  # of one draw: its raw scalars, their float64 copies, and the indices of joining
_TABLE_COPIES = 2  # of the slots × rows table of likelihoods, alive at once in a sweep
_STATE_COPIES = 4  # on the host: the old state, the blocks' results, their join, and a checkpoint
_BATCH_CHAINS, _BATCH_BYTES = 16_384, 2**28


class Footprint(NamedTuple):
    """The bytes that one chain of a job needs."""

    sweep: int  # on its device, while its block runs
    state: int  # on the host, all through the run
    draws: int  # on the host, when all are stored


def footprint(job: Job) -> Footprint:
    request, slots, counts = job.request, job.chains.slots, job.chains.counts
    word = jax.dtypes.canonicalize_dtype(float).itemsize
    event = word * _numbers_per_event(request.model_signature, request.dim)
    tables = word * request.rows * (_TABLE_COPIES * (slots + 1) + 8 * request.dim + 16)
    if request.dataset.model.thinning.repels:  # and the tables of light
        tables += word * _TABLE_COPIES * slots**2
    components = _USUAL_COMPONENTS if counts is None else float(counts.mean())
    return Footprint(
        sweep=tables + slots * event * (2 * request.draws_per_chunk + 16),
        state=4 * request.rows + 2 * slots * event,
        draws=math.ceil(request.settings.draws * (_TRACE_BYTES / 2 + components * event)),
    )


@functools.lru_cache(maxsize=64)
def _numbers_per_event(model_signature: tuple, dim: int) -> int:
    def draw(model: Model) -> tuple:
        key, model = jax.random.key(0), bound(model, dim)
        _, learned = draw_hyperparameters(key, model)
        event = draw_events(key, given(model, learned), jax.numpy.zeros(1))
        return event.location, event.spread, event.log_weight

    return sum(part.size for part in jax.eval_shape(draw, shapes_of(model_signature)))


def _accelerator_scratch(job: Job) -> int:
    """What that form needs besides. benchmarks/cuda.py holds it against the compiler's figure."""
    request, word = job.request, jax.dtypes.canonicalize_dtype(float).itemsize
    family = request.dataset.working_model.family
    width = int(parts.layout_of(family, request.dim).widths.sum())
    at_once = min(NUMBERS_AT_ONCE, job.chains.slots * request.rows)
    latents = 100 * family_rows.weighs_rows(family) + 4 * width * parts.has_gaps(family)
    return word * (
        at_once * (4 + 3 * width // 2) + request.rows * latents + 2**19 * parts.has_gaps(family)
    )


def held_bytes(job: Job) -> int:
    """What the job's posterior will hold."""
    each = footprint(job)
    return job.request.settings.chains * (each.state + each.draws)


def fixed_jobs_at_once(job: Job) -> int:
    """It must not change: a checkpoint of version 0.1.0 does not record the size of its batches."""
    return max(min(_BATCH_CHAINS // len(job.chains.ids), _BATCH_BYTES // held_bytes(job)), 1)


class Budget(NamedTuple):
    """The memory that a call may use. Every process of a run gets the same answers."""

    placement: Placement
    for_blocks: int  # on each device; on a CPU, for all of its threads together
    limit: int  # the user's own limit on the process's resident memory

    @classmethod
    def of(cls, placement: Placement, limit: int | None = None) -> "Budget":
        limit = limit or memory.UNLIMITED
        if placement.platform == "cpu":
            local = [d for d in placement.devices if d.process_index == jax.process_index()]
            for_blocks = min(memory.host_room().total, limit) // 3 // len(local)
        else:
            for_blocks = (placement.device_bytes() or _assumed_bytes(placement)) * 2 // 3
        return cls(placement, placement.least(for_blocks), limit)

    def chains_at_once(self, job: Job) -> int:
        """How many of this job's chains may be in a sweep on one device."""
        each = footprint(job).sweep
        if self.placement.platform != "cpu":
            each += _accelerator_scratch(job)
        if self.placement.spans_processes:  # every device receives every block's results
            each *= len(self.placement.devices)
        return max(1, self.for_blocks // each)

    def jobs_at_once(self, job: Job) -> int:
        """How many like this one make a batch, whose draws are in memory together."""
        chains, each = len(job.chains.ids), held_bytes(job)
        if self.placement.platform == "cpu":
            return fixed_jobs_at_once(job)
        request = dataclasses.replace(job.request, rows=padded_rows(job.request.rows))
        on_devices = len(self.placement.devices) * self.chains_at_once(Job.new(request)) // chains
        on_host = min(memory.host_room().total, self.limit) // 3 // each
        return max(self.placement.least(min(on_devices, on_host)), 1)

    def free_here(self) -> int:
        return min(memory.host_room().free, self.limit - memory.resident_bytes())

    def require(self, jobs: list[Job], later: int = 0) -> None:
        """Refuse if what these jobs have yet to allocate, and `later` bytes, will not fit."""
        free = self.placement.least(self.free_here())
        sweep, states, draws = 0, 0, later
        for job in jobs:
            each, settings = footprint(job), job.request.settings
            states += settings.chains * each.state * _STATE_COPIES
            # Joining the chunks at the end holds every draw twice.
            done = job.run.draws_done / job.run.schedule.draws
            draws += int(settings.chains * each.draws * (2 - done))
            # A sweep that has run will fit again, though the allocator may still hold its memory.
            if self.placement.platform == "cpu" and job.chains.slots > job.slots_swept:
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


def _assumed_bytes(placement: Placement) -> int:
    warnings.warn(
        f"the allocator of {placement.name} does not say how much memory it has, so blocks of"
        f" chains are planned for {_gigabytes(_ASSUMED_BYTES)}. To use all of it, unset"
        " XLA_PYTHON_CLIENT_ALLOCATOR",
        RuntimeWarning,
        stacklevel=2,
    )
    return _ASSUMED_BYTES


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.2f} GB"
