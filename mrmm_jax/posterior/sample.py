"""The stored result of a fit, on which every part of `Posterior` builds."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from mrmm_jax import _checks
from mrmm_jax._input import as_matrix
from mrmm_jax.model import Model
from mrmm_jax.posterior.draws import Draws
from mrmm_jax.posterior.record import RunRecord, Settings, Subject

T = TypeVar("T")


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

    def _new_rows(self, x_new: Any) -> Float[np.ndarray, "m d"]:
        """Checked, and with the columns in the data's order."""
        (x, names), dim = as_matrix(x_new), self.data.shape[1]
        if x.shape[1] != dim:
            hint = f"; a single row has shape (1, {dim})" if x.shape == (dim, 1) else ""
            raise ValueError(
                f"the new rows have {x.shape[1]} column(s), but the data had {dim}{hint}"
            )
        if names is not None and self.columns is not None and names != self.columns:
            if set(names) != set(self.columns) or len(set(names)) < dim:
                raise ValueError(
                    f"the new rows have the columns {list(names)}, but the data had"
                    f" {list(self.columns)}"
                )
            x = x[:, [names.index(name) for name in self.columns]]
        self.model.family.check_data(x)
        return x

    def _cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computed once. Callers hand out copies, so that users cannot change what is kept."""
        cache = self.__dict__.setdefault("_cache", {})
        if key not in cache:
            cache[key] = compute()
        return cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}

    def __repr__(self) -> str:
        chains, draws = self._draws.counts.shape
        return f"<Posterior: {chains} chains of {draws} draws, data of shape {self.data.shape}>"


def checked_level(level: Any) -> float:
    """The probability of a credible set."""
    level = _checks.numbers("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level must be above 0 and below 1, such as 0.95, not {level}")
    return level
