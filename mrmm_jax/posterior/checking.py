"""Summaries, diagnostics and modes."""

from mrmm_jax.posterior.diagnosis import Diagnosis, diagnose
from mrmm_jax.posterior.sample import Sample
from mrmm_jax.posterior.summary import Summary, summarise


class Checking(Sample):
    def summary(self) -> Summary:
        """The posterior of both counts and of each trace, with the diagnosis."""
        return summarise(self)

    def diagnose(self) -> Diagnosis:
        """Whether the run can be trusted (`.ok`) and, if not, what to do (`.problems`)."""
        return diagnose(self)
