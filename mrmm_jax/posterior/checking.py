"""Summaries, diagnostics and modes."""

from typing import Any, Self

from mrmm_jax import _checks
from mrmm_jax.posterior.datatree import to_datatree
from mrmm_jax.posterior.diagnosis import Diagnosis, diagnose
from mrmm_jax.posterior.modes import Modes, find_modes
from mrmm_jax.posterior.predictive import Predictive
from mrmm_jax.posterior.separation import separate_chains
from mrmm_jax.posterior.stacking import Stack, stack_chains
from mrmm_jax.posterior.summary import Summary, summarise


class Checking(Predictive):
    def summary(self) -> Summary:
        """The posterior of both counts and of each trace, with the diagnosis."""
        return summarise(self)

    def diagnose(self) -> Diagnosis:
        """Whether the run can be trusted (`.ok`) and, if not, what to do (`.problems`)."""
        return diagnose(self)

    def modes(self) -> Modes:
        """The groups of chains that stay apart, the highest log-likelihood first.

        Each has `chains`, `clusters`, `log_likelihood` and `lpml`. Chains that agree make one.
        """
        return find_modes(self)

    def select_mode(self, index: int = 0) -> Self:
        """Only the chains of this row of `modes()`: the posterior given that mode."""
        modes = separate_chains(self)
        return self._of_chains(modes[_checks.whole_number("index", index, 0, len(modes) - 1)])

    def stack(self) -> Stack:
        """The chains weighted to predict best, for when they disagree. Not the posterior."""
        return stack_chains(self)

    def to_datatree(self, *, log_likelihood: bool = False, thin: int = 1) -> Any:
        """The traces and the data as an `xarray.DataTree`, for ArviZ.

        ArviZ 1 takes it as it is. For ArviZ 0.23, pass it through `arviz.from_datatree`.

        Args:
            log_likelihood: add each row's log-likelihood under each draw, which `arviz.loo` needs.
            thin: keep one draw in this many.
        """
        return to_datatree(self, log_likelihood, thin)
