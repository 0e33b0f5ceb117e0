"""`MaternMixture`, the scikit-learn estimator."""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks, frames
from mrmm_jax._input.matrix import Cells, as_cells, as_matrix
from mrmm_jax._text import ESTIMATOR
from mrmm_jax.answers.labels import NOISE
from mrmm_jax.answers.partitions.point import checked_loss
from mrmm_jax.defaults import default_model
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.families import parts
from mrmm_jax.families.layout import CATEGORY
from mrmm_jax.families.names import column_families
from mrmm_jax.model import Model, checked_missing
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.process.thinning import Thinning
from mrmm_jax.request import Options, checked_dataset, checked_patience, checked_time_limit
from mrmm_jax.runner.fit import sample, warn_about

checks.import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClusterMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402


class MaternMixture(ClusterMixin, BaseEstimator):
    """Clustering and density estimation with a Matérn repulsive mixture.

    The number of clusters is inferred, and the default priors need no scaling of the columns.
    scikit-learn adds `set_fit_request` and `set_score_request`, which route `sample_weight`.

    Args:
        family: "gaussian", "student", "mixed", "regression" or another of `default_model`.
        noise: whether to add a uniform background. Its rows get the label −1.
        missing: "refuse" rows with missing cells, or "model" those cells as missing at random.
        kinds, period, covariance, response: as in `default_model`.
        repulsion: multiplies the default hard radius; 0 gives an ordinary mixture.
        thinning: a kernel in the data's units, in place of the default hard radius.
        model: a whole `Model`, in place of all the above and of the default priors.
        loss: "likeliest", "vi" or "binder", as in `Posterior.partition`.
        chains, warmup, draws, thin, moves, time_limit, patience: as in `fit`, but `draws` is
            "auto" unless it is given.
        random_state: None, a whole number or a `RandomState`, as elsewhere in scikit-learn.

    Attributes:
        labels_: each training row's cluster, 0 for the largest and −1 for noise.
        n_clusters_: the number of clusters in `labels_`, without the noise.
        n_components_: the likeliest number of occupied components. It is the larger where several
            normal components make up one cluster of another shape.
        weights_, means_: the posterior mean of each cluster's share, and of its location.
            `posterior_.location_names` says what the entries of a location are.
        covariances_: likewise, one full matrix a cluster. Only Gaussian families have it, and
            "student", where it is the scale matrix. With "mixed" it is of those columns alone.
        kinds_: with "mixed", the family of each column.
        converged_: whether the run passed `Posterior.diagnose`. If not, `fit` also warns.
        posterior_: the `Posterior`, for everything else.
    """

    def __init__(
        self,
        *,
        family: str = "gaussian",
        noise: bool = False,
        missing: str = "refuse",
        kinds: Mapping[str | int, str] | None = None,
        period: Any = None,
        covariance: str = "learned",
        response: str | int | None = None,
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
        patience: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.family = family
        self.noise = noise
        self.missing = missing
        self.kinds = kinds
        self.period = period
        self.covariance = covariance
        self.response = response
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
        self.patience = patience
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = "model" in (self.missing, getattr(self.model, "missing", None))
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Sample the posterior and choose a partition. `y` is ignored.

        Args:
            sample_weight: how many times each row was observed, in whole numbers.
        """
        checked_loss(self.loss)
        options = Options(
            self.chains, self.warmup, self.draws, self.thin, self._seed(), moves=self.moves
        )
        limits: dict[str, Any] = {
            "time_limit": checked_time_limit(self.time_limit, options),
            "patience": checked_patience(self.patience, options.is_automatic),
        }
        x = self._rows(X, reset=True)
        dataset = checked_dataset(x, self._model_for(x, sample_weight), sample_weight)
        if not hasattr(self, "feature_names_in_"):  # a frame's numbered columns are no names
            dataset = dataset._replace(columns=None)
        request = options.request_for(dataset, coarse_rows=True)
        wording = ESTIMATOR
        if self.model is None and self.thinning is None:
            wording = wording._replace(weaker_repulsion=f"repulsion={self.repulsion / 2:g}")
        is_watched = sys.stderr is not None and sys.stderr.isatty()  # a first fit takes a while
        posterior = sample(request, wording=wording, progress=is_watched, **limits)
        self.labels_, clusters = posterior.partition(self.loss), posterior.clusters(self.loss)
        self.n_clusters_ = len(clusters)
        self.n_components_ = int(np.bincount(posterior.trace["occupied"].ravel()).argmax())
        self.weights_ = np.array([cluster.weight.mean for cluster in clusters])
        means = [cluster.location.mean for cluster in clusters]
        self.means_ = np.reshape(means, (len(clusters), len(posterior.location_names)))
        for name in ("covariances_", "kinds_"):  # an earlier fit may have had another family
            self.__dict__.pop(name, None)
        for name in ("scale", "covariance"):
            if clusters and name in clusters[0].spread:
                self.covariances_ = np.array([cluster.spread[name].mean for cluster in clusters])
        if kinds := column_families(posterior.model.family):
            self.kinds_ = kinds
        self.converged_ = examine(result_of(posterior)).ok
        self.posterior_, self._fitted_loss = posterior, self.loss
        warn_about(posterior)
        return self

    def predict(self, X: Any) -> Int[np.ndarray, " m"]:
        """Each row's likeliest cluster. A training row keeps its label in `labels_`."""
        x = self._rows(X)
        return self.posterior_.predict(x, self._fitted_loss)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "m clusters"]:
        """The posterior probability of each cluster for each row; with noise, of that last."""
        x = self._rows(X)
        return self.posterior_.predict_proba(x, self._fitted_loss)

    def score_samples(self, X: Any) -> Float[np.ndarray, " m"]:
        """The log posterior predictive density of each row."""
        x = self._rows(X)
        return self.posterior_.log_density(x)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`. `y` is ignored."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def sample(self, n_samples: int = 1) -> tuple[Float[np.ndarray, "m d"], Int[np.ndarray, " m"]]:
        """Rows from the posterior predictive distribution, and a cluster drawn for each."""
        check_is_fitted(self, "posterior_")
        seed = self._seed()
        x = self.posterior_.sample(checks.whole_number("n_samples", n_samples, 1), seed)
        probabilities = self.posterior_.predict_proba(x, self._fitted_loss)
        clocks = np.random.default_rng([seed, 1]).exponential(size=probabilities.shape)
        labels = np.argmax(probabilities / clocks, axis=1)
        return x, np.where(labels < self.n_clusters_, labels, NOISE)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _model_for(self, x: Any, sample_weight: Any) -> Model:
        names = "family", "thinning", "noise", "kinds", "period", "covariance", "response"
        options = {name: getattr(self, name) for name in (*names, "repulsion")}
        if self.model is not None:
            unset = vars(MaternMixture())
            if not all(np.array_equal(value, unset[name]) for name, value in options.items()):
                raise ValueError(
                    "with a model, leave family, repulsion and thinning unset, and noise, kinds,"
                    " period, covariance and response too"
                )
            if checked_missing(self.missing) == "model" and isinstance(self.model, Model):
                return dataclasses.replace(self.model, missing="model")
            return self.model
        return default_model(x, **options, missing=self.missing, sample_weight=sample_weight)

    def _takes_categories(self, is_fitted: bool) -> bool:
        model = self.posterior_.model if is_fitted else self.model
        if not isinstance(model, Model):
            return self.family in ("categorical", "mixed")
        dim = parts.own_dim(model.family)
        return dim is not None and CATEGORY in parts.layout_of(model.family, dim).kinds

    def _rows(self, X: Any, *, reset: bool = False) -> Cells:
        """scikit-learn checks shapes and names; `as_matrix` says which cell is at fault."""
        if not reset:
            check_is_fitted(self, "posterior_")
        X = frames.plain_frame(X.to_frame() if hasattr(X, "to_frame") else X)
        if not reset and hasattr(self, "feature_names_in_"):
            wanted = self.feature_names_in_.tolist()
            # scikit-learn's estimators all refuse the same columns in another order.
            if len(frames.column_names(X) or ()) > len(wanted):
                X = frames.with_columns(X, wanted)
        is_frame = frames.as_frame(X) is not None
        if self._takes_categories(not reset):
            cells = as_cells(X)
            if not is_frame and np.asarray(X, object).ndim != 2:
                raise ValueError("Expected 2D array, got 1D array instead. Reshape your data")
            validate_data(self, X if is_frame else cells.array, reset=reset, skip_check_array=True)
            return cells
        names = frames.column_names(X)
        rows = self._numbers(X, reset)
        return Cells(rows, names if hasattr(self, "feature_names_in_") else None)

    def _numbers(self, X: Any, reset: bool) -> Float[np.ndarray, "m d"]:
        # scikit-learn would take a date for a number, and drop a mask.
        if frames.as_frame(X) is not None or (isinstance(X, np.ndarray) and X.dtype.kind in "mM"):
            cells = as_cells(X)
            for column in range(cells.array.shape[1]):
                cells.refuse_times(column)
        masked = as_matrix(X, allows_missing=True).values if np.ma.isMaskedArray(X) else None
        try:
            rows = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
        except ValueError as error:
            if "could not convert" in str(error):
                as_matrix(X, allows_missing=True)
            raise
        return rows if masked is None else masked
