"""Saving a posterior."""

from mrmm_jax.posterior.sample import Sample


class Storage(Sample):
    pass
