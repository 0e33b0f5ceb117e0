"""The named stages of warm-up, the draws that follow, and the chunks into which both are cut."""

from typing import NamedTuple, Self

import jax

from mrmm_jax._input.checks import MAX_ROWS
from mrmm_jax._numerics.dtypes import Flag, Whole, device_typed
from mrmm_jax.request import Request
from mrmm_jax.warmup.sweep import Aids
from mrmm_jax.warmup.tempering import Tempering

EXPLORE = "explore"  # a fixed repulsion is absent, a learned one is held weak; merges are greedy
TEMPER = "temper"  # a fixed repulsion is phased in; merges are greedy
WIDEN = "widen"  # the exact sweep, on a larger sample of long data
TUNE = "tune"  # the exact sweep

SAMPLE_GROWTH = 4
_FEWEST_EXACT_SWEEPS = 20  # that a time limit leaves before the first draw


class Chunk(NamedTuple):
    """What one call of the compiled loop is to do. All the chains of a batch share it."""

    sweeps: Whole
    thin: Whole
    aids: Aids  # all are off for the draws
    sample: Whole  # the most rows that are read: early in warm-up, not all
    next_sample: Whole
    spares_some: Flag = False  # whether the chains from above go without greedy merges


class Stage(NamedTuple):
    name: str
    end: int  # in sweeps from the start of the run
    rows: int = MAX_ROWS  # the most that it reads

    @property
    def searches(self) -> bool:
        """Whether it only looks for the clusters, so that its states are not yet typical."""
        return self.name in (EXPLORE, TEMPER)


def _warmup_stages(request: Request, sweeps: int, start: str) -> tuple[Stage, ...]:
    """Only chains that start from the data have yet to find the clusters."""
    model = request.dataset.model
    quarter = sweeps // 4
    stages = []
    if start == "data" and request.settings.moves != "paper":
        sample = request.rows_to_search
        stages.append(Stage(EXPLORE, quarter, sample or MAX_ROWS))
        stages.append(Stage(TEMPER, 2 * quarter, sample or MAX_ROWS))
        if sample is not None:
            stages.append(Stage(WIDEN, 3 * quarter, SAMPLE_GROWTH * sample))
    elif start == "data" and model.thinning.priors():
        stages.append(Stage(EXPLORE, quarter))
    return *stages, Stage(TUNE, sweeps)


class Schedule(NamedTuple):
    """Of one round. The last stage is always `TUNE`, though it may have no sweeps."""

    stages: tuple[Stage, ...]
    draws: int
    thin: int

    @property
    def warmup(self) -> int:
        return self.stages[-1].end

    @property
    def total_sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def stage_at(self, sweep: int) -> Stage | None:
        """None after warm-up."""
        return next((stage for stage in self.stages if sweep < stage.end), None)

    def warmup_chunk(self, sweeps_done: int, most: int) -> Chunk:
        stage = self.stage_at(sweeps_done)
        assert stage is not None
        ends = {each.name: each.end for each in self.stages}
        aids = Aids(True, holds_repulsion=stage.name == EXPLORE, is_greedy=stage.searches)
        if stage.searches and TEMPER in ends:
            aids = aids._replace(tempering=Tempering(ends[EXPLORE], ends[TEMPER]))
        sweeps = min(stage.end - sweeps_done, most)
        following = self.stage_at(sweeps_done + sweeps) or self.stages[-1]
        return _typed(Chunk(sweeps, 1, aids, stage.rows, following.rows))

    def draws_chunk(self, wanted: int, most: int) -> Chunk:
        """For up to `wanted` draws, in about `most` sweeps at most."""
        draws = min(wanted, max(1, most // self.thin))
        return _typed(Chunk(draws * self.thin, self.thin, Aids(), MAX_ROWS, MAX_ROWS))

    def with_warmup_within(self, sweeps_done: int, sweeps: int) -> Self:
        """Each stage is shortened in proportion, but none is dropped: each prepares the next."""
        share = sweeps / (self.warmup - sweeps_done)
        if share >= 1:
            return self
        stages: list[Stage] = []
        old_start = new_start = 0
        for stage in self.stages:
            end = stage.end
            if end > sweeps_done:
                least = _FEWEST_EXACT_SWEEPS if stage.name == TUNE else 1
                left = end - max(old_start, sweeps_done)
                end = max(new_start, sweeps_done) + max(int(share * left), min(left, 1))
                end = max(end, new_start + min(least, stage.end - old_start))
            stages.append(stage._replace(end=end))
            old_start = stage.end
            new_start = end
        return self._replace(stages=tuple(stages))


def first_schedule(request: Request) -> Schedule:
    """With jumps, the first round only maps the modes."""
    settings = request.settings
    warmup, draws, thin, start = settings.warmup, settings.draws, settings.thin, settings.init
    if settings.moves == "jumps":
        start = "relaxed" if start == "data" else start
        if not request.is_automatic:
            warmup, draws, thin = warmup // 4, warmup // 4 * 2, 1
    return Schedule(_warmup_stages(request, warmup, start), draws, thin)


def _typed(plan: Chunk) -> Chunk:
    return jax.tree.map(lambda number: device_typed(number)[()], plan)
