"""The model that is used when none is given."""

from mrmm_jax.defaults.models import FAMILIES, default_model

__all__ = ["FAMILIES", "default_model"]
