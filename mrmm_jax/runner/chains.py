"""Where one data set's chains have got to: all that the next chunk of sweeps starts from."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from mrmm_jax.runner import capacity as capacities
from mrmm_jax.runner.effort import Changes
from mrmm_jax.runner.request import Request
from mrmm_jax.runner.resident import Resident
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.state import Effort, State


class Chains(NamedTuple):
    ids: Int[np.ndarray, " chains"]  # with the seed, they name the random streams
    start_ids: Int[np.ndarray, " chains"]  # chains with the same number began in the same state
    alive: Bool[np.ndarray, " chains"]
    peaks: Int[np.ndarray, " chains"]  # since the middle of warm-up, and then since its end
    capacity: int
    slots: int
    held: State | Resident | None = None  # None until they have started
    jump_proposal: JumpProposal | None = None
    sweeps_done: int = 0
    restarting: Bool[np.ndarray, " chains"] | None = None  # those that await a relaxed start
    effort: Effort | None = None  # once warm-up has chosen it
    changes: Changes = Changes()  # by which the next effort is chosen
    is_cramped: bool = False  # as in `RunRecord`

    @property
    def state(self) -> State | None:
        """As NumPy arrays with a leading axis of chains. Asking for it fetches it."""
        return self.held.on_host() if isinstance(self.held, Resident) else self.held

    @property
    def counts(self) -> Int[np.ndarray, " chains"] | None:
        """Of each chain's survivors."""
        if isinstance(self.held, Resident):
            return self.held.counts
        return None if self.held is None else np.sum(self.held.survivors.mask, axis=1)

    @classmethod
    def unstarted(cls, request: Request) -> Self:
        needed = capacities.first_capacity(request.dataset.model)  # refuses an impossible prior
        capacity, ids = request.settings.capacity or needed, np.arange(request.settings.chains)
        return cls(
            ids=ids,
            start_ids=ids // 32 * 8 + ids % 8,  # 32 chains share 8 starts: nested R-hat's groups
            alive=np.ones(len(ids), bool),
            peaks=np.zeros(len(ids), np.int32),
            capacity=capacity,
            slots=capacities.slots_for(capacity),
        )

    def started_at(self, states: State) -> Self:
        """Each from the next of `states`, which are in working units."""
        events = int(np.max(states.survivors.mask.sum(axis=1) + states.thinned.mask.sum(axis=1)))
        capacity = capacities.grown(self.capacity, self.slots, events, False)
        slots = max(self.slots, capacities.slots_for(capacity))
        start_ids = self.ids % len(states.intensity)
        state = jax.tree.map(lambda a: a[start_ids], _with_slots(states, slots))
        return self._replace(start_ids=start_ids, capacity=capacity, slots=slots, held=state)

    def started(self, fresh: State) -> Self:
        """With these states for the chains that await one."""
        if self.state is not None and self.restarting is not None:
            chosen = np.arange(len(self.ids)) + len(self.ids) * self.restarting
            fresh = fresh._replace(sweep=self.state.sweep)  # so that no random stream repeats
            fresh = jax.tree.map(lambda *both: np.concatenate(both)[chosen], self.state, fresh)
        return self._replace(held=fresh, restarting=None)

    def advanced(
        self, states: Resident, is_finite: Bool[np.ndarray, " chains"], sweeps: int
    ) -> Self:
        held: State | Resident = states
        alive = self.alive & is_finite
        if not is_finite.all():  # a lost chain idles on a sound state, so it slows no loop down
            donors = np.where(alive, np.arange(len(alive)), np.argmax(alive))
            held = jax.tree.map(lambda a: a[donors], states.on_host())
        return self._replace(held=held, alive=alive, sweeps_done=self.sweeps_done + sweeps)

    def with_capacity(self, capacity: int, *, fill_slots: bool) -> Self:
        """With `fill_slots`, a capacity that grows takes every slot."""
        slots, held = self.slots, self.held
        if capacity > slots:
            assert self.state is not None
            slots = capacities.slots_for(capacity)
            held = _with_slots(self.state, slots)
        capacity = slots if fill_slots and capacity > self.capacity else capacity
        return self._replace(capacity=capacity, slots=slots, held=held)

    def with_rows(self, rows: int) -> Self:
        """For data that are padded, or cut back, to this length."""
        if self.state is None:
            return self
        assignments = _resized(self.state.assignments, rows)
        return self._replace(held=self.state._replace(assignments=assignments))


def _with_slots(state: State, slots: int) -> State:
    events = jax.tree.map(lambda a: _resized(a, slots), (state.survivors, state.thinned))
    return state._replace(survivors=events[0], thinned=events[1])


def _resized(array: Any, size: int) -> Any:
    """Along the axis after the chains'."""
    padding = [(0, 0), (0, max(0, size - array.shape[1]))] + [(0, 0)] * (array.ndim - 2)
    return np.pad(array[:, :size], padding)
