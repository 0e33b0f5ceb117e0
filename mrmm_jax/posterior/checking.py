"""Summaries, diagnostics and modes."""

from mrmm_jax.posterior.sample import Sample


class Checking(Sample):
    pass
