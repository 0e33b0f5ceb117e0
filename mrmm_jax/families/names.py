"""The built-in families, by the names that `default_model` and the command take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mrmm_jax._text import listed
from mrmm_jax.families.base import Family
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.categorical import Categorical
from mrmm_jax.families.gaussian import DiagonalGaussian, Gaussian
from mrmm_jax.families.hierarchical import HierarchicalGaussian, HierarchicalStudentT
from mrmm_jax.families.negative_binomial import NegativeBinomial
from mrmm_jax.families.parts import by_column
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.regression import Regression
from mrmm_jax.families.sine_von_mises import SineVonMises
from mrmm_jax.families.student import StudentT
from mrmm_jax.families.tied import TiedGaussian
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.families.von_mises_fisher import VonMisesFisher

KINDS: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "diagonal": DiagonalGaussian,
    "von_mises": VonMises,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "student": StudentT,
    "negative_binomial": NegativeBinomial,
    "categorical": Categorical,
    "regression": Regression,
    "von_mises_fisher": VonMisesFisher,
    "sine_von_mises": SineVonMises,
}
OF_ANGLES = ("von_mises", "sine_von_mises")
# By `covariance`, and then by the family's name.
LEARNED: dict[str, dict[str, Any]] = {
    "learned": {"gaussian": HierarchicalGaussian, "student": HierarchicalStudentT},
    "tied": {"gaussian": TiedGaussian},
}


def name_of(family: Family) -> str:
    """A family of the user's own goes by the name of its class."""
    named = (pair for table in (KINDS, *LEARNED.values()) for pair in table.items())
    return next((name for name, kind in named if kind is type(family)), type(family).__name__)


def column_families(family: Family) -> tuple[str, ...] | None:
    """The name of each column's family, if the family was put together column by column."""
    parts = family._parts(family._own_dim or 1)
    if parts[0].numbers is None:
        return None
    return tuple(by_column(parts, lambda part: np.full(part.dim, name_of(part.family))).tolist())


def families_text(families: Sequence[str], names: Sequence[str] | None, most: int = 20) -> str:
    shown = list(map(repr, names)) if names else [f"column {at}" for at in range(len(families))]
    groups: dict[str, list[str]] = {}
    for family, name in zip(families, shown, strict=True):
        groups.setdefault(family, []).append(name)
    return "Taken as " + "; as ".join(
        f"{kind}: {listed(own, most)}" for kind, own in groups.items()
    )
