"""Chains' states that stay on their device from one chunk to the next."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from mrmm_jax.backend.compilation import fetched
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
