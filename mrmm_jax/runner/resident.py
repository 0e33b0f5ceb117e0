"""What a chunk of sweeps leaves: draws on the host, and states that stay on their device."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from mrmm_jax.answers.result import Draws, join_chains
from mrmm_jax.backend.compilation import fetched
from mrmm_jax.runner.program import ChunkStats
from mrmm_jax.sampler.state import State


class BlockState:
    """What a block left on its device. The same block can carry on from it."""

    def __init__(self, layout: Any, state: State, inputs: Any) -> None:
        self.layout, self.state, self.inputs = layout, state, inputs

    @cached_property
    def on_host(self) -> State:
        return fetched(self.state)

    def leave_device(self) -> None:
        self.state, self.layout, self.inputs = self.on_host, None, None


class Resident:
    """One job's states, as lanes of some blocks. They come to the host only when asked for."""

    def __init__(
        self, lanes: list[tuple[BlockState, slice]], counts: Int[np.ndarray, " c"]
    ) -> None:
        self.lanes, self.counts = lanes, counts
        self._state: State | None = None

    def block_of(self, chain: int) -> BlockState | None:
        """None once the states have been fetched, since they may then have been changed."""
        for block, lanes in self.lanes:
            if (chain := chain - (lanes.stop - lanes.start)) < 0:
                return block
        return None

    def on_host(self) -> State:
        if self._state is None:
            cuts = [lanes for _, lanes in self.lanes]
            self._state = jax.tree.map(
                lambda *each: np.concatenate([a[c] for a, c in zip(each, cuts, strict=True)]),
                *(block.on_host for block, _ in self.lanes),
            )
            self.lanes = []
        return self._state


class Stored(NamedTuple):
    """The draws of one chunk."""

    trace: dict[str, np.ndarray]  # (chain, draw, ...), in working units
    draws: Draws


class Outcome(NamedTuple):
    """One chunk of some chains, without padding."""

    states: Resident
    stats: ChunkStats
    stored: Stored | None


def stored_of(records: Any) -> Stored:
    """A `Record` of NumPy arrays with leading axes of chains and of draws."""
    present = np.arange(records.log_weight.shape[-1]) < records.components[..., None]
    scalars = {name: getattr(records, name) for name in records._fields[:4]} | records.learned
    trace = {name: values.copy() for name, values in scalars.items()}
    parts = (a[present] for a in (records.location, records.spread, records.log_weight))
    return Stored(trace, Draws(trace["components"], *parts))


def join_outcomes(parts: Sequence[Outcome]) -> Outcome:
    """The same chunk of successive chains, as one."""

    def join(trees: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)

    stats = join([part.stats for part in parts])
    states = Resident([lanes for part in parts for lanes in part.states.lanes], stats.components)
    stored = [part.stored for part in parts if part.stored is not None]
    if len(stored) <= 1:
        return Outcome(states, stats, parts[0].stored)
    trace, draws = join([s.trace for s in stored]), join_chains([s.draws for s in stored])
    return Outcome(states, stats, Stored(trace, draws))
