"""`MaternMixture`, the scikit-learn estimator."""

import dataclasses
import sys
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks
from mrmm_jax._input.extras import import_extra
from mrmm_jax._input.matrix import as_matrix
from mrmm_jax.defaults import default_model
from mrmm_jax.model import Model
from mrmm_jax.posterior.partitions.point import checked_loss
from mrmm_jax.posterior.wording import ESTIMATOR
from mrmm_jax.process.thinning import Hardcore, Thinning
from mrmm_jax.runner import cautions
from mrmm_jax.runner.fit import sample
from mrmm_jax.runner.request import (
    Options,
    checked_dataset,
    checked_time_limit,
)

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClusterMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402


class MaternMixture(ClusterMixin, BaseEstimator):
    """Clustering and density estimation with a Matérn repulsive mixture.

    The number of clusters is inferred, and the default priors need no scaling of the columns.

    Args:
        family: "gaussian", "diagonal", "von_mises", "poisson" or "bernoulli".
        repulsion: multiplies the default hard radius; 0 gives an ordinary mixture.
        thinning: a kernel in the data's units, in place of the default hard radius.
        model: a whole `Model`, in place of the three above and of the default priors.
        loss: "likeliest", "vi" or "binder", as in `Posterior.partition`.
        chains, warmup, draws, thin, moves, time_limit: as in `fit`, but `draws` is "auto" unless
            it is given.
        random_state: None, a whole number or a `RandomState`, as elsewhere in scikit-learn.

    Attributes:
        labels_: each training row's cluster, 0 for the largest.
        n_clusters_: the number of clusters in `labels_`.
        weights_, means_: the posterior mean of each cluster's share, and of its location.
        covariances_: likewise, one full matrix a cluster. Only Gaussian families have it.
        converged_: whether the run passed `Posterior.diagnose`. If not, `fit` also warns.
        posterior_: the `Posterior`, for everything else.
    """

    def __init__(
        self,
        *,
        family: str = "gaussian",
        repulsion: float = 1.0,
        thinning: Thinning | None = None,
        model: Model | None = None,
        loss: str = "likeliest",
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | str = "auto",
        thin: int = 1,
        moves: str = "all",
        time_limit: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.family = family
        self.repulsion = repulsion
        self.thinning = thinning
        self.model = model
        self.loss = loss
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.thin = thin
        self.moves = moves
        self.time_limit = time_limit
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior and choose a partition. `y` is ignored."""
        checked_loss(self.loss)
        options = Options(
            self.chains, self.warmup, self.draws, self.thin, self._seed(), moves=self.moves
        )
        time_limit, x = checked_time_limit(self.time_limit, options), self._rows(X, reset=True)
        dataset = checked_dataset(x, self._model_for(x))
        if hasattr(self, "feature_names_in_"):
            dataset = dataset._replace(columns=tuple(self.feature_names_in_))
        request = options.request_for(dataset, coarse_rows=True)
        posterior = sample(
            request, wording=ESTIMATOR, progress=_has_terminal(), time_limit=time_limit
        )
        self.labels_, clusters = posterior.partition(self.loss), posterior.clusters(self.loss)
        self.n_clusters_ = len(clusters)
        self.weights_ = np.array([cluster.weight.mean for cluster in clusters])
        self.means_ = np.array([cluster.location.mean for cluster in clusters])
        self.__dict__.pop("covariances_", None)  # an earlier fit may have had another family
        if "covariance" in clusters[0].spread:
            self.covariances_ = np.array(
                [cluster.spread["covariance"].mean for cluster in clusters]
            )
        self.converged_ = posterior.diagnose().ok
        self.posterior_, self._fitted_loss = posterior, self.loss
        cautions.warn_about(posterior)
        return self

    def predict(self, X: Any) -> Int[np.ndarray, " m"]:
        """Each row's likeliest cluster. A training row keeps its label in `labels_`."""
        x = self._rows(X)
        return self.posterior_.predict(x, self._fitted_loss)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "m clusters"]:
        """The posterior probability that each row belongs to each cluster."""
        x = self._rows(X)
        return self.posterior_.predict_proba(x, self._fitted_loss)

    def score_samples(self, X: Any) -> Float[np.ndarray, " m"]:
        """The log posterior predictive density of each row."""
        x = self._rows(X)
        return self.posterior_.log_density(x)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Float[np.ndarray, "m d"], Int[np.ndarray, " m"]]:
        """Rows from the posterior predictive distribution, and a cluster drawn for each."""
        check_is_fitted(self, "posterior_")
        seed = self._seed()
        x = self.posterior_.sample(checks.whole_number("n_samples", n_samples, 1), seed)
        chances = self.posterior_.predict_proba(x, self._fitted_loss)
        clocks = np.random.default_rng([seed, 1]).exponential(size=chances.shape)
        return x, np.argmax(chances / clocks, axis=1)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _model_for(self, x: Float[np.ndarray, "n d"]) -> Model:
        factor = checks.positive("repulsion", self.repulsion, or_zero=True)
        if self.model is not None:
            if (self.family, factor, self.thinning) != ("gaussian", 1, None):
                raise ValueError("with a model, leave family, repulsion and thinning unset")
            return self.model
        if factor != 1 and self.thinning is not None:
            raise ValueError("repulsion scales the default radius: give it or thinning, not both")
        model: Any = default_model(x, self.family, self.thinning)
        if factor == 1:
            return model
        return dataclasses.replace(model, thinning=Hardcore(factor * model.thinning.radius))

    def _rows(self, X: Any, *, reset: bool = False) -> Float[np.ndarray, "n d"]:
        """scikit-learn checks shapes and names; `as_matrix` says which cell is at fault."""
        if not reset:
            check_is_fitted(self, "posterior_")
        X = X.to_frame() if hasattr(X, "to_frame") else X
        options = {"reset": reset, "dtype": np.float64, "ensure_all_finite": False}
        # scikit-learn would drop a mask, and take a date in polars for a number.
        if np.ma.isMaskedArray(X) or type(X).__module__.startswith("polars"):
            as_matrix(X)
        try:
            rows = validate_data(self, X, **options)
        except ValueError as error:
            if "could not convert" in str(error):
                as_matrix(X)
            raise
        return as_matrix(X if hasattr(X, "columns") else rows).values


def _has_terminal() -> bool:
    """A first fit compiles for a while, which someone who is watching should see."""
    return sys.stderr is not None and sys.stderr.isatty()
