"""The lengths of a run, and the chunks of sweeps into which they are cut."""

from typing import NamedTuple, Self

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.runner.program import ChunkPlan
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.tuning import held_sweeps


class Schedule(NamedTuple):
    """Sweeps are counted from the start of the run. Kept draws follow warm-up."""

    held: int  # until here, a learned repulsion stays weak
    warmup: int
    draws: int
    thin: int

    @classmethod
    def of(cls, request: Request) -> Self:
        settings = request.settings
        starts_weak = settings.init == "data" and request.dataset.model.thinning.priors()
        held = held_sweeps(settings.warmup) if starts_weak else 0
        return cls(held, settings.warmup, settings.draws, settings.thin)

    @property
    def total_sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def draws_within(self, sweeps: int) -> int:
        return max(0, sweeps - self.warmup) // self.thin

    def next_chunk(self, sweeps_done: int, records: int) -> ChunkPlan:
        """As many sweeps of the current stage as make at most `records` draws."""
        end = next(end for end in (self.held, self.warmup, self.total_sweeps) if sweeps_done < end)
        is_warmup = sweeps_done < self.warmup
        thin = 1 if is_warmup else self.thin
        sweeps = min(end - sweeps_done, max(1, records // thin) * thin)
        numbers = sweeps, thin, is_warmup, sweeps_done < self.held
        return ChunkPlan(*(device_typed(number)[()] for number in numbers))

    def shortened(self, sweeps_done: int, sweeps_left: int) -> Self:
        """To end within so many more sweeps, but with enough draws to be judged."""
        end = sweeps_done + sweeps_left
        if end >= self.total_sweeps:
            return self
        warmup = (
            min(self.warmup, sweeps_done + sweeps_left // 2)
            if sweeps_done < self.warmup
            else self.warmup
        )
        shorter = self._replace(
            held=min(self.held, max(sweeps_done, held_sweeps(warmup))), warmup=warmup
        )
        return shorter._replace(
            draws=min(self.draws, max(shorter.draws_within(end), FEWEST_DRAWS_FOR_ESS))
        )
