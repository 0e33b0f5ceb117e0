"""What a job's chunks have produced, gathered on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax.dataset import Dataset
from mrmm_jax.model import learned_traces
from mrmm_jax.posterior.draws import Draws, join_chains, join_chunks
from mrmm_jax.runner.program import ChunkStats
from mrmm_jax.runner.resident import Resident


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


@dataclass
class History:
    stored: list[Stored] = field(default_factory=list)
    acceptance: dict[str, np.ndarray] = field(default_factory=dict)  # as in `RunRecord`
    paused: Any = 0  # as in `RunRecord`, once there is a draw
    regrown: int = 0
    sampling_seconds: float = 0.0
    compile_seconds: float = 0.0

    def add(self, outcome: Outcome) -> None:
        """Nothing is kept of warm-up."""
        if outcome.stored is None:
            return
        self.stored.append(outcome.stored)
        self.paused = self.paused + outcome.stats.paused
        for name, pair in outcome.stats.acceptance.items():
            counts = np.stack(pair, axis=1).astype(np.float64)
            self.acceptance[name] = self.acceptance.get(name, 0) + counts

    def without_draws(self) -> "History":
        """For a run whose draws so far have become warm-up."""
        return replace(self, stored=[], acceptance={}, paused=0)

    def draws(self) -> Draws:
        return join_chunks([part.draws for part in self.stored])

    def trace(self, dataset: Dataset) -> dict[str, np.ndarray]:
        """In the data's units."""
        raw = {
            name: np.concatenate([part.trace[name] for part in self.stored], axis=1)
            for name in self.stored[0].trace
        }
        shift = dataset.log_jacobians(dataset.data).sum()
        trace = {name: raw[name] for name in ("components", "occupied", "intensity")}
        trace["log_likelihood"] = raw["log_likelihood"].astype(np.float64) + shift
        trace |= learned_traces(dataset.model, raw, dataset.units)
        # Averaged in float32, a long trace would lose digits.
        return {k: v.astype(np.float64) if v.dtype.kind == "f" else v for k, v in trace.items()}
