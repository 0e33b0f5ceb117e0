"""Which jobs are run together as a batch, and which chains share a call of a program as a block.

That follows from the jobs' states alone, never from timing, so a resumed run repeats the arithmetic
of an unbroken one.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax.plan import padded_rows
from mrmm_jax.runner.budget import Budget, fixed_jobs_at_once
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.program import ChunkPlan, Inputs, ProgramSpec
from mrmm_jax.runner.resident import BlockState, Resident
from mrmm_jax.sampler.state import State

_FIXED_COST_IN_ROWS = 128  # roughly what a sweep costs besides its passes over the data
_ENOUGH_FOR_OWN_BLOCKS = 32
_SHARED_BLOCK = 4  # chains on a CPU, however many a brief run has
_IDLE_SHARE = 0.15  # of an accelerator's lanes. To save more is not worth another compilation
_SIZE_RATIO = 4  # of an accelerator's blocks, from one size to the next
FIXED_INPUTS = ("model", "data", "order", "length", "augmentation")  # no chunk changes them


class Batch(NamedTuple):
    """Jobs of one shape whose draws are in memory together."""

    jobs: list[Job]
    similar_jobs: int  # see `Engine`


def _buckets(jobs: Sequence[Job]) -> Iterator[list[Job]]:
    """Shorter data join a longer one's bucket, unless its length would double their cost."""
    alike = defaultdict(list)
    for job in jobs:
        request, has_full_pool = job.request, job.request.settings.augmentation is None
        sizes = request.dim, job.chains.slots, len(job.chains.ids)
        alike[request.model_signature, *sizes, has_full_pool, request.settings.moves].append(job)
    for group in alike.values():
        bucket: list[Job] = []
        for job in sorted(group, key=lambda job: -job.request.rows):
            if bucket and 2 * job.request.rows + _FIXED_COST_IN_ROWS < bucket[0].request.rows:
                yield bucket
                bucket = []
            bucket.append(job)
        yield bucket


def plan_batches(
    jobs: Sequence[Job], jobs_at_once: Callable[[Job], int] = fixed_jobs_at_once
) -> list[Batch]:
    """Also pads each job's data to the length that its batch shares."""
    batches = []
    for bucket in _buckets(jobs):
        longest = bucket[0].request.rows
        bucket.sort(key=lambda j: (j.request.settings.augmentation or 0, j.request.settings.stream))
        first = bucket[0]
        first.run = first.run.padded_to(longest)  # not rounded up, as old checkpoints were sized
        size = math.ceil(len(bucket) / math.ceil(len(bucket) / jobs_at_once(first)))
        similar = min(size, int(np.median(list(Counter(map(cost_class, bucket)).values()))))
        batches += [Batch(bucket[at : at + size], similar) for at in range(0, len(bucket), size)]
        for job in bucket:
            job.run = job.run.padded_to(padded_rows(longest))
    return batches


class Segment(NamedTuple):
    """Some consecutive chains of one job."""

    job: Job
    chains: slice


class Block(NamedTuple):
    segments: list[Segment]
    size: int  # lanes beyond the segments repeat the last chain
    spec: ProgramSpec
    work: ChunkPlan | str  # as in `Order`

    @property
    def lanes(self) -> list[slice]:
        """Of each segment."""
        ends = np.cumsum([0, *(chains.stop - chains.start for _, chains in self.segments)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def program_name(self) -> tuple:
        return self.spec, self.size, self.work if isinstance(self.work, str) else None

    @property
    def layout(self) -> tuple:
        places = [(id(job), job.request.rows, c.start, c.stop) for job, c in self.segments]
        return self.size, self.spec, places

    def left_on_device(self) -> BlockState | None:
        """If its chains are just as this very block left them."""
        helds = ((job.chains.held, chains.start) for job, chains in self.segments)
        first, *others = (h.block_of(at) if isinstance(h, Resident) else None for h, at in helds)
        is_whole = first is not None and all(other is first for other in others)
        return first if first is not None and is_whole and first.layout == self.layout else None

    def inputs(self, fixed: dict[str, Any] | None = None) -> Inputs:
        """`fixed` holds the `FIXED_INPUTS`, if they are at hand."""
        unneeded: Any = dict.fromkeys(fixed or ())
        inputs, *others = (job.inputs()._replace(**unneeded) for job, _ in self.segments)
        if not self.spec.is_shared:  # each array is gathered from all of the jobs at once
            jobs = self._filled(*(np.full(c.stop - c.start, i) for i, c in enumerate(self.lanes)))
            inputs = jax.tree.map(lambda *each: np.array(each)[jobs], inputs, *others)
        return inputs._replace(**fixed or {})

    def identities(self, *, of_starts: bool) -> np.ndarray:
        return self._filled(*(job.identities(c, of_starts=of_starts) for job, c in self.segments))

    def state(self) -> State:
        cuts = [chains for _, chains in self.segments]
        return jax.tree.map(
            lambda *each: self._filled(*(a[c] for a, c in zip(each, cuts, strict=True))),
            *(job.chains.state for job, _ in self.segments),
        )

    def _filled(self, *parts: np.ndarray) -> np.ndarray:
        spare = self.size - sum(map(len, parts))
        return np.concatenate([*parts, np.repeat(parts[-1][-1:], spare, axis=0)])

    def divided(self, result: Any) -> Iterator[Any]:
        """Each segment's part of a result."""
        arrays, structure = jax.tree.flatten(result)
        for lanes in self.lanes:
            yield jax.tree.unflatten(structure, [array[lanes] for array in arrays])


def cost_class(job: Job) -> int:
    """A block is as slow as its slowest chain, so only jobs of like cost share a block."""
    return int(math.log2(1 + (job.request.settings.augmentation or 0)))


def chains_per_block(chains: int, rows: int, workers: int, platform: str, fitting: int) -> int:
    """Chains in one call on one device, of which no more than `fitting` fit in memory.

    On a CPU: enough to hide the cost of launching an operation, few enough to stay in cache.
    """
    largest = min(fitting, int(np.clip(20_000 // rows, 1, 64))) if platform == "cpu" else fitting
    rounds = math.ceil(chains / (workers * largest))
    return math.ceil(chains / (workers * rounds))


def plan_blocks(jobs: list[Job], budget: Budget, similar_jobs: int, most: int) -> list[Block]:
    """`similar_jobs` can usually share blocks, and `most` chains at most share one device."""
    placement = budget.placement
    is_cpu, devices = placement.platform == "cpu", len(placement.devices)
    # With enough chains a job has blocks of its own, and so the program that `fit` compiles.
    is_shared = similar_jobs == 1 or (is_cpu and len(jobs[0].chains.ids) >= _ENOUGH_FOR_OWN_BLOCKS)
    groups = defaultdict(list)
    for job in jobs:
        assert job.work is not None
        shape = job.chains.slots, job.run.tuning.jump_proposal is not None, job.work
        groups[*shape, job if is_shared else cost_class(job)].append(job)
    spare = _IDLE_SHARE * sum(len(job.chains.ids) for job in jobs) / len(groups)
    blocks = []
    for (slots, has_jumps, work, _), group in groups.items():
        request, each = group[0].request, len(group[0].chains.ids)
        moves = "paper" if request.settings.moves == "paper" else "all"  # jumps are an input
        records, is_brief = request.draws_per_chunk, request.is_brief
        spec = ProgramSpec(slots, records, moves, is_shared, has_jumps, placement, is_brief)
        fitting = min(max(1, budget.chains_at_once(group[0]) // placement.threads), most)
        workers, usual = devices * placement.threads, each * (1 if is_shared else similar_jobs)
        size = chains_per_block(usual, request.rows, workers, placement.platform, fitting)
        if is_cpu and request.is_brief:
            size = min(_SHARED_BLOCK, fitting)
        sizes = _sizes(each * len(group), size, devices, math.inf if is_cpu or is_shared else spare)
        blocks += [Block(*part, spec, work) for part in _segments(group, sizes)]
    return blocks


def _sizes(chains: int, largest: int, devices: int, spare: float) -> Iterator[int]:
    """Of blocks that hold these chains with few `spare` lanes. Each new size is compiled."""
    size = largest
    while chains > 0:
        while size > 1 and devices * size - chains > spare:
            size = math.ceil(size / _SIZE_RATIO)
        yield devices * size
        chains -= devices * size


def _segments(jobs: list[Job], sizes: Iterator[int]) -> Iterator[tuple[list[Segment], int]]:
    """The jobs' chains, as many at a time as the next size says."""
    segments, size, room = list[Segment](), 0, 0
    for job in jobs:
        first, chains = 0, len(job.chains.ids)
        while first < chains:
            if room == 0:
                segments, size = [], next(sizes)
                room = size
            taken = min(room, chains - first)
            segments.append(Segment(job, slice(first, first + taken)))
            first, room = first + taken, room - taken
            if room == 0:
                yield segments, size
    if room:
        yield segments, size
