"""The model that is used when none is given."""

from mrmm_jax.defaults.models import COVARIANCES, FAMILIES, default_model

__all__ = ["COVARIANCES", "FAMILIES", "default_model"]
