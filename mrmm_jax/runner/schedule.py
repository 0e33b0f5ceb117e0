"""The lengths of a run, and the chunks of sweeps into which they are cut."""

import math
from typing import NamedTuple, Self

import jax

from mrmm_jax._input.limits import MAX_ROWS
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.backend.devices import Placement
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.model import expected_events
from mrmm_jax.runner.program import ChunkPlan, pays_toll
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.relaxation import Toll
from mrmm_jax.sampler.rows import MOST_UNTILED, TILE
from mrmm_jax.sampler.tuning import held_sweeps

_SAMPLE_GROWTH = 4


class Schedule(NamedTuple):
    """Sweeps are counted from the start of the run. Kept draws follow warm-up."""

    held: int  # until here, a learned repulsion stays weak, and a fixed one is absent
    tolled: int  # and until here, a fixed one is a toll
    hasty: int  # until here, merges are hasty
    warmup: int
    draws: int
    thin: int
    sample: int = MAX_ROWS  # the rows that are read while merges are hasty

    @classmethod
    def of(cls, request: Request) -> Self:
        settings, model = request.settings, request.dataset.model
        quarter = held_sweeps(settings.warmup) * (settings.init == "data")
        has_toll = pays_toll(model, settings.moves)
        return cls(
            held=quarter * (has_toll or bool(model.thinning.priors())),
            tolled=2 * quarter * has_toll,
            hasty=2 * quarter * (settings.moves != "paper"),
            warmup=settings.warmup,
            draws=settings.draws,
            thin=settings.thin,
            sample=_sample_for(request),
        )

    def is_searching(self, sweeps_done: int) -> bool:
        """Whether the next sweep only looks for the clusters, and does not keep the posterior."""
        return sweeps_done < max(self.held, self.tolled, self.hasty)

    @property
    def total_sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def draws_within(self, sweeps: int) -> int:
        return max(0, sweeps - self.warmup) // self.thin

    @property
    def _sampled(self) -> int:
        """From here on every row is read. Before it, the sample has grown once."""
        return 0 if self.sample == MAX_ROWS else min(self.hasty * 3 // 2, self.warmup)

    def _rows_at(self, sweep: int) -> int:
        if sweep >= self._sampled:
            return MAX_ROWS
        return self.sample * (1 if sweep < self.hasty else _SAMPLE_GROWTH)

    def next_chunk(self, sweeps_done: int, records: int) -> ChunkPlan:
        """As many sweeps of the current stage as make at most `records` draws."""
        ends = self.held, self.tolled, self.hasty, self._sampled, self.warmup, self.total_sweeps
        end, is_warmup = next(end for end in ends if sweeps_done < end), sweeps_done < self.warmup
        thin = 1 if is_warmup else self.thin
        sweeps = min(end - sweeps_done, max(1, records // thin) * thin)
        plan = ChunkPlan._make(
            (
                *(sweeps, thin, is_warmup, sweeps_done < self.held, sweeps_done < self.hasty),
                Toll._make((self.held, self.tolled) if sweeps_done < self.tolled else (0, 0)),
                *map(self._rows_at, (sweeps_done, sweeps_done + sweeps)),
            )
        )
        return jax.tree.map(lambda number: device_typed(number)[()], plan)

    def shortened(self, sweeps_done: int, sweeps_left: int) -> Self:
        """To end within so many more sweeps, but with enough draws to be judged."""
        end, shorter = sweeps_done + sweeps_left, self
        if end >= self.total_sweeps:
            return self
        if sweeps_done < self.warmup:
            # A stage's last sweep prepares the next stage, so that one is never cut.
            least = sweeps_done + (sweeps_done < max(self.tolled, self._sampled))
            warmup = max(least, min(self.warmup, sweeps_done + sweeps_left // 2))
            held = min(self.held, max(sweeps_done, held_sweeps(warmup)))
            tolled = min(self.tolled, max(least, 2 * held_sweeps(warmup)))
            hasty = min(self.hasty, max(least, 2 * held_sweeps(warmup)))
            shorter = self._replace(held=held, tolled=tolled, hasty=hasty, warmup=warmup)
        return shorter._replace(
            draws=min(self.draws, max(shorter.draws_within(end), FEWEST_DRAWS_FOR_ESS))
        )


def _sample_for(request: Request) -> int:
    """Enough rows for each expected component to show its shape. Only a CPU gains by fewer."""
    rows, dim = request.dataset.data.shape
    enough = expected_events(request.dataset.model) * (200 + 20 * dim)
    sample = TILE * max(math.ceil(enough / TILE), 2)
    pays = rows > max(MOST_UNTILED, 2 * sample) and Placement.current().platform == "cpu"
    return sample if pays else MAX_ROWS
