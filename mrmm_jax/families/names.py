"""The built-in families, by the names that `default_model` and the command take."""

from mrmm_jax.families.base import Family
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.categorical import Categorical
from mrmm_jax.families.gaussian import DiagonalGaussian, Gaussian
from mrmm_jax.families.negative_binomial import NegativeBinomial
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.student import StudentT
from mrmm_jax.families.von_mises import VonMises

KINDS: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "diagonal": DiagonalGaussian,
    "von_mises": VonMises,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "student": StudentT,
    "negative_binomial": NegativeBinomial,
    "categorical": Categorical,
}


def name_of(kind: type[Family]) -> str:
    """A family of the user's own goes by the name of its class."""
    return next((name for name, each in KINDS.items() if each is kind), kind.__name__)


def column_families(family: Family) -> tuple[str, ...] | None:
    """The name of each column's family, if the family was put together column by column."""
    parts = family._parts(family._own_dim or 1)
    if parts[0].numbers is None:
        return None
    found = {int(at): name_of(type(part.family)) for part in parts for at in part.columns}  # type: ignore[union-attr]
    return tuple(found[column] for column in sorted(found))
