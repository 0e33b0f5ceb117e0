"""The lengths of a run, and the chunks of sweeps into which they are cut."""

from typing import NamedTuple, Self

import jax

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.runner.program import ChunkPlan, pays_toll
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.relaxation import Toll
from mrmm_jax.sampler.tuning import held_sweeps


class Schedule(NamedTuple):
    """Sweeps are counted from the start of the run. Kept draws follow warm-up."""

    held: int  # until here, a learned repulsion stays weak, and a fixed one is absent
    tolled: int  # and until here, a fixed one is a toll
    hasty: int  # until here, merges are hasty
    warmup: int
    draws: int
    thin: int

    @classmethod
    def of(cls, request: Request) -> Self:
        settings, model = request.settings, request.dataset.model
        held = tolled = 0
        if settings.init == "data" and model.thinning.priors():
            held = held_sweeps(settings.warmup)
        elif settings.init == "data" and pays_toll(model, settings.moves):
            held, tolled = held_sweeps(settings.warmup), 2 * held_sweeps(settings.warmup)
        hasty = 2 * held_sweeps(settings.warmup) * (settings.init == "data")
        return cls(
            held,
            tolled,
            hasty * (settings.moves != "paper"),
            settings.warmup,
            settings.draws,
            settings.thin,
        )

    def is_searching(self, sweeps_done: int) -> bool:
        """Whether the next sweep only looks for the clusters, and does not keep the posterior."""
        return sweeps_done < max(self.held, self.tolled, self.hasty)

    @property
    def total_sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def draws_within(self, sweeps: int) -> int:
        return max(0, sweeps - self.warmup) // self.thin

    def next_chunk(self, sweeps_done: int, records: int) -> ChunkPlan:
        """As many sweeps of the current stage as make at most `records` draws."""
        ends = self.held, self.tolled, self.hasty, self.warmup, self.total_sweeps
        end, is_warmup = next(end for end in ends if sweeps_done < end), sweeps_done < self.warmup
        thin = 1 if is_warmup else self.thin
        sweeps = min(end - sweeps_done, max(1, records // thin) * thin)
        toll = (self.held, self.tolled) if sweeps_done < self.tolled else (0, 0)
        plan = (
            sweeps,
            thin,
            is_warmup,
            sweeps_done < self.held,
            sweeps_done < self.hasty,
            Toll._make(toll),
        )
        return ChunkPlan(*jax.tree.map(lambda number: device_typed(number)[()], plan))

    def shortened(self, sweeps_done: int, sweeps_left: int) -> Self:
        """To end within so many more sweeps, but with enough draws to be judged."""
        end, shorter = sweeps_done + sweeps_left, self
        if end >= self.total_sweeps:
            return self
        if sweeps_done < self.warmup:
            # A toll's last sweep removes what the kernel forbids, so that one is never cut.
            least = sweeps_done + (sweeps_done < self.tolled)
            warmup = max(least, min(self.warmup, sweeps_done + sweeps_left // 2))
            held = min(self.held, max(sweeps_done, held_sweeps(warmup)))
            tolled = min(self.tolled, max(least, 2 * held_sweeps(warmup)))
            hasty = min(self.hasty, max(least, 2 * held_sweeps(warmup)))
            shorter = self._replace(held=held, tolled=tolled, hasty=hasty, warmup=warmup)
        return shorter._replace(
            draws=min(self.draws, max(shorter.draws_within(end), FEWEST_DRAWS_FOR_ESS))
        )
