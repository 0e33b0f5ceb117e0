"""The stages of a run, and the chunks of sweeps into which they are cut."""

from typing import NamedTuple, Self

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.runner.program import ChunkPlan
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.tuning import held_sweeps


class Stage(NamedTuple):
    """Sweeps that are all run alike. The flags are those of `ChunkPlan`."""

    end: int  # the sweeps done when it is over, earlier stages included
    thin: int = 1
    is_warmup: bool = False
    is_held: bool = False


class Schedule(NamedTuple):
    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, request: Request) -> Self:
        settings = request.settings
        starts_weak = settings.init == "data" and request.dataset.model.thinning.priors()
        held = Stage(held_sweeps(settings.warmup) if starts_weak else 0, 1, True, True)
        tuned = Stage(settings.warmup, is_warmup=True)
        kept = Stage(settings.warmup + settings.draws * settings.thin, settings.thin)
        return cls((held, tuned, kept))

    @property
    def total_sweeps(self) -> int:
        return self.stages[-1].end

    def is_over(self, sweeps_done: int) -> bool:
        return sweeps_done >= self.total_sweeps

    def next_chunk(self, sweeps_done: int, records: int) -> ChunkPlan:
        """As many sweeps of the current stage as make at most `records` draws."""
        stage = next(stage for stage in self.stages if sweeps_done < stage.end)
        sweeps = min(stage.end - sweeps_done, max(1, records // stage.thin) * stage.thin)
        numbers = sweeps, stage.thin, stage.is_warmup, stage.is_held
        return ChunkPlan(*(device_typed(number)[()] for number in numbers))
