"""The result of a fit. Its methods live in the modules beside this one, a topic each."""

from mrmm_jax.posterior.checking import Checking
from mrmm_jax.posterior.clustering import Clustering
from mrmm_jax.posterior.predictive import Predictive
from mrmm_jax.posterior.storage import Storage


class Posterior(Checking, Clustering, Predictive, Storage):
    """Draws from the posterior, and what follows from them, in the data's units.

    Attributes:
        trace: (chain, draw) arrays: `components`, `occupied`, `intensity`, `log_likelihood`, and
            each learned parameter.
    """
