"""Densities and predictions of new data."""

from mrmm_jax.posterior.sample import Sample


class Predictive(Sample):
    pass
