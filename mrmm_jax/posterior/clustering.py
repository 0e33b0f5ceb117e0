"""Partitions of the observations."""

from mrmm_jax.posterior.sample import Sample


class Clustering(Sample):
    pass
