"""The normal prior of a location, with a further normal about each far place, and its conditional.

    location ~ (1 − far_share) N(mean, cov) + far_share / m · Σ N(far_means[i], far_cov)

A prior that is wide enough for one wild row would make every other component dearer, and merge true
clusters. A heavy tail would leave that row a choice between a far location and a huge covariance.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.linalg import diagonal, inverse_cholesky, matmul, matvec, sum_rows
from mrmm_jax._numerics.loops import choose
from mrmm_jax._numerics.random import normal, uniform
from mrmm_jax.families.base import Move
from mrmm_jax.families.conjugate import stride_and_noise


def log_normal(norms: Float[Array, "..."], scales: Float[Array, " d"]) -> Float[Array, "..."]:
    """The normal log density, from ‖W(x − μ)‖² and the diagonal of W."""
    return sum_rows(jnp.log(scales)) - len(scales) * np.log(2 * np.pi) / 2 - norms / 2


class NormalLaw(NamedTuple):
    """A normal distribution whose precision has the inverse Cholesky factor `root`."""

    mean: Float[Array, " d"]
    precision: Float[Array, "d d"]
    root: Float[Array, "d d"]

    @classmethod
    def about(cls, point: Array, precision: Array, pull: Array) -> Self:
        """The one with mean point + precision⁻¹ pull."""
        root = inverse_cholesky(precision)
        return cls(point + matvec(root.T, matvec(root, pull)), precision, root)

    def centre(self) -> Array:
        return self.mean

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.mean + matvec(self.root.T, normal(key, self.mean.shape))

    def log_density(self, value: Array) -> Array:
        whitened = matvec(self.root, matvec(self.precision, value - self.mean))
        return log_normal(sum_rows(whitened**2), 1 / diagonal(self.root))

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        """The elliptical move, which leaves this distribution unchanged by itself."""
        sine, noise = stride_and_noise(key, len(location))
        offset = (location - self.mean) * jnp.sqrt(1 - sine**2) + matvec(self.root.T, noise) * sine
        return Move(self.mean + offset, jnp.zeros(()))


class Covariance(NamedTuple):
    whitening: Float[Array, "d d"]
    precision: Float[Array, "d d"]
    root: Float[Array, "d d"]

    @classmethod
    def of(cls, matrix: Float[Array, "d d"]) -> Self:
        whitening = inverse_cholesky(matrix)
        return cls(whitening, matmul(whitening.T, whitening), matmul(matrix, whitening.T))

    @classmethod
    def diagonal(cls, variances: Float[Array, " d"]) -> Self:
        deviations = jnp.sqrt(variances)
        return cls(jnp.diag(1 / deviations), jnp.diag(1 / variances), jnp.diag(deviations))

    def log_densities(self, offsets: Float[Array, "m d"]) -> Float[Array, " m"]:
        norms = sum_rows(matmul(self.whitening, offsets.T) ** 2)
        return log_normal(norms, diagonal(self.whitening))


class Far(NamedTuple):
    means: Float[Array, "m d"]
    cov: Covariance
    share: Float[Array, ""]

    def log_weights(self) -> Float[Array, " 1+m"]:
        """The main normal's comes first."""
        count = len(self.means)
        return jnp.append(jnp.log1p(-self.share), jnp.full(count, jnp.log(self.share / count)))


def checked_far(means: Any, share: Any) -> dict[str, Any]:
    """A family's two fields."""
    if (means is None) != (share is None):
        raise ValueError("give both far_means and far_share, or neither")
    if means is None:
        return {}
    means, share = (
        checks.numbers("far_means", means, max_rank=2),
        checks.positive("far_share", share),
    )
    if np.ndim(means) != 2:
        raise ValueError("far_means must be a matrix, with a row for each far place")
    if not checks.is_traced(share) and share >= 1:
        raise ValueError(f"far_share must be below 1, not {share}")
    return {"far_means": means, "far_share": share}


def check_far_width(means: Any, dim: int) -> None:
    if means is not None and np.shape(means)[1] != dim:
        raise ValueError(f"far_means has {np.shape(means)[1]} column(s), but the data have {dim}")


class LocationPrior(NamedTuple):
    mean: Float[Array, " d"]
    cov: Covariance
    far: Far | None

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        noise = normal(key, (len(self.mean), count))
        near = (self.mean[:, None] + matmul(self.cov.root, noise)).T
        if self.far is None:
            return near
        places = uniform(jax.random.fold_in(key, 1), (count,)) / self.far.share
        which = jnp.minimum(places * len(self.far.means), len(self.far.means) - 1).astype(jnp.int32)
        return choose(places < 1, self.far.means[which] + matmul(self.far.cov.root, noise).T, near)

    def log_density(self, location: Float[Array, " d"]) -> Float[Array, ""]:
        if self.far is None:
            norm = sum_rows(matvec(self.cov.whitening, location - self.mean) ** 2)
            return log_normal(norm, diagonal(self.cov.whitening))
        return jax.nn.logsumexp(self._log_terms(location, location[None]))

    def are_near(self, key: PRNGKeyArray, locations: Float[Array, "k d"]) -> Bool[Array, " k"]:
        """A draw of whether each came from the main normal, of which the others tell nothing."""
        if self.far is None:
            return jnp.ones(len(locations), bool)
        terms = jax.vmap(lambda each: self._log_terms(each, each[None]))(locations)
        return uniform(key, (len(locations),)) < jax.nn.softmax(terms, axis=1)[:, 0]

    def conditional(
        self, point: Float[Array, " d"], precision: Float[Array, "d d"], pull: Float[Array, " d"]
    ) -> "NormalLaw | _Normals":
        """Given the log-likelihood δᵀ pull − δᵀ precision δ / 2, where δ is location − point."""

        def under(mean: Array, cov: Covariance) -> NormalLaw:
            own_pull = matvec(cov.precision, mean - point)
            return NormalLaw.about(point, cov.precision + precision, own_pull + pull)

        near = under(self.mean, self.cov)
        if self.far is None:
            return near
        far = jax.vmap(under, (0, None), NormalLaw(0, None, None))(self.far.means, self.far.cov)  # type: ignore[arg-type]
        # Each weight is prior × likelihood / conditional at that conditional's own mean. At any
        # one point for all of them, large terms would cancel.
        steps = (jnp.concatenate([near.mean[None], far.mean]) - point[None]).T
        logs = sum_rows(steps * (pull[:, None] - matmul(precision, steps) / 2))
        logs += self._log_terms(near.mean, far.mean)
        volumes = [sum_rows(jnp.log(diagonal(law.root))) for law in (near, far)]
        logs += jnp.where(jnp.arange(len(logs)) == 0, volumes[0], volumes[1])
        return _Normals(near, far, jax.nn.log_softmax(logs))

    def _log_terms(self, near: Float[Array, " d"], far: Float[Array, "#m d"]) -> Array:
        """Each normal's weight times its density, at a place of its own."""
        assert self.far is not None
        first = self.cov.log_densities((near - self.mean)[None])
        others = self.far.cov.log_densities(far - self.far.means)
        return self.far.log_weights() + jnp.concatenate([first, others])


class _Normals(NamedTuple):
    """A mixture of one normal and m others, which differ from each other only in their means."""

    near: NormalLaw
    far: NormalLaw
    log_weights: Float[Array, " 1+m"]

    def _one(self, index: Int[Array, ""]) -> NormalLaw:
        far = self.far._replace(mean=self.far.mean[jnp.maximum(index - 1, 0)])
        return choose(index == 0, self.near, far)

    def _drawn(self, key: PRNGKeyArray, logs: Float[Array, " 1+m"]) -> NormalLaw:
        return self._one(jnp.argmax(logs - jnp.log(-jnp.log(uniform(key, logs.shape)))))

    def _log_terms(self, value: Array) -> Float[Array, " 1+m"]:
        far = jax.vmap(lambda mean: self.far._replace(mean=mean).log_density(value))(self.far.mean)
        return self.log_weights + jnp.append(self.near.log_density(value), far)

    def centre(self) -> Array:
        return self._one(jnp.argmax(self.log_weights)).mean

    def sample(self, key: PRNGKeyArray) -> Array:
        choice_key, draw_key = jax.random.split(key)
        return self._drawn(choice_key, self.log_weights).sample(draw_key)

    def log_density(self, value: Array) -> Array:
        return jax.nn.logsumexp(self._log_terms(value))

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        """Within a normal that is drawn given the location, so that the move is reversible."""
        choice_key, move_key = jax.random.split(key)
        return self._drawn(choice_key, self._log_terms(location)).nudge(move_key, location)
