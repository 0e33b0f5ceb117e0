"""The stored result of a fit, on which every part of `Posterior` builds."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.model import Model
from mrmm_jax.posterior.draws import Draws
from mrmm_jax.posterior.record import RunRecord, Settings, Subject


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    trace: dict[str, np.ndarray]
    _draws: Draws
    _subject: Subject
    _settings: Settings
    _run: RunRecord

    @property
    def model(self) -> Model:
        return self._subject.model

    @property
    def data(self) -> Float[np.ndarray, "n d"]:
        return self._subject.data

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, if they had any."""
        return self._subject.columns

    @property
    def failed_chains(self) -> tuple[int, ...]:
        """Indices of chains that went non-finite. They are in no result."""
        return self._run.failed_chains

    def component_draws(self) -> dict[str, np.ndarray]:
        """Every component of every draw, one row each, in no meaningful order within a draw.

        The keys are `chain`, `draw`, `weight`, `location`, and the family's other parameters,
        such as `covariance` or `concentration`.
        """
        draws, units = self._draws, self._subject.units
        chain, draw = (np.repeat(a, draws.counts.ravel()) for a in np.indices(draws.counts.shape))
        return {
            "chain": chain,
            "draw": draw,
            "weight": np.exp(draws.log_weight.astype(np.float64)),
            "location": draws.location * units.scale + units.shift,
            **self.model.family.describe(draws.spread, units),
        }

    def _of_chains(self, chains: Int[np.ndarray, " m"]) -> Self:
        """Only these rows of the trace, given in increasing order."""
        run = self._run
        by_chain = ("chain_ids", "start_ids", "acceptance", "capacity_used", "state")
        kept = jax.tree.map(lambda a: a[chains], {name: getattr(run, name) for name in by_chain})
        trace = {name: values[chains] for name, values in self.trace.items()}
        draws = self._draws.of_chains(chains)
        return type(self)(trace, draws, self._subject, self._settings, run._replace(**kept))

    def __repr__(self) -> str:
        chains, draws = self._draws.counts.shape
        return f"<Posterior: {chains} chains of {draws} draws, data of shape {self.data.shape}>"
