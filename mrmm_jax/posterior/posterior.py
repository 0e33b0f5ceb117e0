"""`Posterior`, the result of a fit as users see it. Its methods check and delegate."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks
from mrmm_jax._input.checks import MAX_ROWS
from mrmm_jax._text import distinct
from mrmm_jax.answers import checking, labels, predictive, sampling
from mrmm_jax.answers.datatree import to_datatree
from mrmm_jax.answers.density import Interval, density_band, log_predictive_density
from mrmm_jax.answers.labels import Classification, Clustering
from mrmm_jax.answers.modes import separate_chains
from mrmm_jax.answers.partitions import links, losses
from mrmm_jax.answers.partitions.point import LIKELIEST
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.files import PathLike, replacing
from mrmm_jax.diagnostics.diagnosis import Diagnosis, diagnose
from mrmm_jax.diagnostics.modes import Modes, Stack, find_modes, stack_chains
from mrmm_jax.model import Model
from mrmm_jax.posterior.html import for_notebook
from mrmm_jax.posterior.summary import Summary, numbers_of, summarise
from mrmm_jax.storage.results import read_result, write_result

_MOST_CELLS = 250_000_000  # of a stack of tables: 2 GB


class Timing(NamedTuple):
    """The time that a fit took, by the clock on the wall.

    Attributes:
        seconds: for its sweeps, those of warm-up included.
        compile_seconds: for compiling its programs, or loading them.
        is_share: whether its chains ran in blocks with those of other fits. It then has its share
            of those blocks' time, which need not be what it would cost alone.
    """

    seconds: float
    compile_seconds: float
    is_share: bool


class Posterior:
    """Draws from the posterior, and what follows from them, in the data's units.

    Where a method takes `max_draws`, that is the most evenly spaced draws to use, and where it
    takes `loss`, that says which point partition is meant: see `partition`. By default it is that
    of `labels`.
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    def __repr__(self) -> str:
        chains, draws = self._result.draws.counts.shape
        shape = self._result.dataset.rows.shape
        return f"<Posterior: {chains} chains of {draws} draws, data of shape {shape}>"

    def _repr_html_(self) -> str:
        return for_notebook(self.summary(), self.location_names)

    # What was fitted, and what was drawn.

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._result.model

    @property
    def data(self) -> Float[np.ndarray, "n d"]:
        """The rows as they were given. If a column holds text, this is an array of objects."""
        return self._result.dataset.layout.decoded(self._result.dataset.rows)

    @property
    def sample_weight(self) -> Int[np.ndarray, " n"] | None:
        """How many times each row counted, if the rows had weights."""
        given = self._result.dataset.weighted
        return None if given is None else given.weights

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, if they had any."""
        return self._result.dataset.columns

    @property
    def location_names(self) -> tuple[str, ...]:
        """What each entry of a location is: a column, or the probability of a `column=level`."""
        return self._result.dataset.location_names

    @property
    def trace(self) -> dict[str, np.ndarray]:
        """(chain, draw) arrays: `components`, `occupied`, `intensity`, `log_likelihood`, and each
        learned parameter."""
        return self._result.trace

    @property
    def failed_chains(self) -> tuple[int, ...]:
        """Indices of chains that went non-finite. They are in no result."""
        return self._result.run.failed_chains

    @property
    def timing(self) -> Timing:
        """The `seconds` of sampling and the `compile_seconds`."""
        run = self._result.run
        return Timing(run.seconds - run.compile_seconds, run.compile_seconds, run.shares_time)

    def counts(self) -> dict[str, dict[int, float]]:
        """The posterior probability of each number of `components`, and of `occupied` ones."""
        return self._result.counts()

    def component_draws(self) -> dict[str, np.ndarray]:
        """Every component of every draw, one row each, in no meaningful order within a draw.

        The keys are `chain`, `draw`, `weight`, `location`, and the family's other parameters,
        such as `covariance` or `concentration`. A draw's weights add up to 1, without the noise.
        """
        draws, units = self._result.draws, self._result.dataset.units
        chain, draw = (np.repeat(a, draws.counts.ravel()) for a in np.indices(draws.counts.shape))
        return {
            "chain": chain,
            "draw": draw,
            "weight": np.exp(draws.log_weight.astype(np.float64)),
            "location": self._result.dataset.in_data_units(draws.location),
            **self.model.family.describe(draws.spread, units),
        }

    # Whether to trust it.

    def summary(self) -> Summary:
        """The diagnosis and the likeliest clusters, then the posterior of each count and trace."""
        return summarise(self._result)

    def diagnose(self) -> Diagnosis:
        """Whether the run can be trusted (`.ok`) and, if not, why (`.problems`) and what to do."""
        return diagnose(self._result)

    def predictive_check(self) -> checking.PredictiveCheck:
        """p-values for whether each column, and each pair, looks like those of `replicate`."""
        return checking.predictive_check(self._result)

    def modes(self) -> Modes:
        """The groups of chains that stay apart, the highest log-likelihood first.

        Each has `chains`, `clusters`, `log_likelihood` and `lpml`. Its `clusters` counts the
        occupied components, before any are joined. Chains that agree make one mode.
        """
        return find_modes(self._result)

    def select_mode(self, index: int = 0) -> Self:
        """Only the chains of this row of `modes()`: the posterior given that mode."""
        modes = separate_chains(self._result)
        chains = modes[checks.whole_number("index", index, 0, len(modes) - 1)]
        return type(self)(self._result.of_chains(chains))

    def stack(self) -> Stack:
        """The chains weighted to predict best, for when they disagree. Not the posterior."""
        return stack_chains(self._result)

    # Clusters. By default the number of draws used suits the size of the data.

    def labels(self) -> Int[np.ndarray, " n"]:
        """Each row's cluster in the summary: 0 for the largest, and −1 for noise.

        If the chains are in several modes, the labels are those of the mode with the highest LPML.
        `diagnose().labels_agree` says whether to rely on them.
        """
        return self.partition(LIKELIEST)

    def cluster_table(self, *, level: float = 0.95) -> list[dict[str, Any]]:
        """A dict for each cluster of `labels()`, ready for `pandas.DataFrame`.

        It has the `cluster`, its `rows`, its `share` of the mixture, each of `location_names`, and
        other parameters that are one number. `name lower` and `name upper` bound a credible
        interval. `clusters()` has the covariances too.
        """
        table = []
        for label, cluster in enumerate(self.clusters(level=level)):
            names, values = ["cluster", "rows"], [label, cluster.size]
            numbers = numbers_of(cluster, self.location_names)
            for name, ends in [("share", cluster.weight), *numbers]:
                names += [name, f"{name} lower", f"{name} upper"]
                values += np.array(ends, float).tolist()
            table.append(dict(zip(distinct(names), values, strict=True)))
        return table

    def column_importance(self) -> dict[str, float]:
        """For each column, the share of its variance that lies between the clusters, from 0 to 1.

        Rows count in each cluster by their probability. A category is taken as an indicator for
        each level, and an angle as its cosine and sine. Each column is judged alone, so columns
        that part the clusters only together can all score low.
        """
        shares = Clustering(self._result).column_importance()
        return dict(zip(self._result.dataset.distinct_names, shares, strict=True))

    def classification(self) -> Classification:
        """The `relative_entropy` and the classification `table` that latent class papers print."""
        return Clustering(self._result).classification()

    def label_draws(self, n: int = 100, seed: int = 0) -> Int[np.ndarray, "n rows"]:
        """`n` labellings of the rows, each drawn given one draw, and numbered as in `labels()`.

        Repeat an analysis on each, to carry the labels' doubt into it.
        """
        n = checks.whole_number("n", n, 1, max(_MOST_CELLS // len(self._result.dataset.rows), 1))
        return Clustering(self._result).label_draws(n, _generator(seed))

    def partition(
        self, loss: str = LIKELIEST, *, max_draws: int | None = None
    ) -> Int[np.ndarray, " n"]:
        """A label for each row, 0 for the largest cluster and −1 for noise.

        Args:
            loss: "likeliest", the default, gives `labels()`. The other two minimise
                an expected loss, exactly up to 10 rows. "binder" counts the pairs of rows wrongly
                joined or parted, and may set doubtful rows apart. "vi", the variation of
                information, gives fewer clusters.
        """
        return labels.partition(self._result, loss, max_draws)

    def clusters(
        self, loss: str = LIKELIEST, *, level: float = 0.95, max_draws: int | None = None
    ) -> list[links.Cluster]:
        """Each cluster's size, and its weight, location and spread with credible intervals."""
        return Clustering(self._result, loss, max_draws).clusters(checks.credible_level(level))

    def predict(
        self, x_new: Any, loss: str = LIKELIEST, *, max_draws: int | None = None
    ) -> Int[np.ndarray, " m"]:
        """Each row's likeliest cluster. A row of the data keeps its label in `partition(loss)`."""
        x = self._result.dataset.new_rows(x_new)
        return Clustering(self._result, loss, max_draws).predicted(x)

    def predict_proba(
        self, x_new: Any, loss: str = LIKELIEST, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "m clusters"]:
        """The probability that each row belongs to each cluster of `partition(loss)`.

        With noise there is one more column, the last. A row is labelled as noise if that is over ½.
        """
        x = self._result.dataset.new_rows(x_new)
        return Clustering(self._result, loss, max_draws).probabilities(x)

    def uncertainty(
        self, loss: str = LIKELIEST, *, max_draws: int | None = None
    ) -> Float[np.ndarray, " n"]:
        """For each row of the data, the probability that it belongs to another cluster."""
        own = self.partition(loss, max_draws=max_draws)
        probabilities = Clustering(self._result, loss, max_draws).own_probabilities()
        return 1 - probabilities[np.arange(len(own)), own]

    def similarity(
        self, rows: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "n n"]:
        """The posterior probability that two rows came from one component.

        Args:
            rows: the indices of the rows to compare, at most 10,000. By default, all.
        """
        return labels.similarity(self._result, rows, max_draws)

    def credible_ball(
        self, loss: str = LIKELIEST, *, level: float = 0.95, max_draws: int | None = None
    ) -> losses.CredibleBall:
        """How far from `partition(loss)` the posterior's partitions lie, with three extremes.

        Distances are those of the loss; for "likeliest", the variation of information.
        """
        return Clustering(self._result, loss, max_draws).credible_ball(checks.credible_level(level))

    # Densities, and new rows.

    def log_density(self, x_new: Any, *, max_draws: int | None = None) -> Float[np.ndarray, " m"]:
        """The log posterior predictive density of each row. Their sum scores held-out data.

        Args:
            x_new: rows like the data's. Named columns are matched by name.
            max_draws: use only this many evenly spaced draws, and not all.
        """
        result, draws = self._result, self._result.draws.spaced(max_draws)
        return log_predictive_density(result, result.dataset.new_rows(x_new), draws)

    def density(self, x_new: Any, *, level: float = 0.95, max_draws: int | None = 4000) -> Interval:
        """The mixture's density at each row: its `mean`, in a band from `lower` to `upper`.

        Args:
            x_new: rows like the data's. Named columns are matched by name.
            level: the band's posterior probability at each row by itself.
            max_draws: use at most this many evenly spaced draws; None for all.
        """
        result, draws = self._result, self._result.draws.spaced(max_draws)
        x = result.dataset.new_rows(x_new)
        return density_band(result, x, draws, checks.credible_level(level))

    def lpml(self, *, max_draws: int | None = None) -> float:
        """The log pseudo-marginal likelihood: Σ log p(row | the other rows). Higher is better.

        Each term is a harmonic mean over draws. A RuntimeWarning says when a few draws dominate
        those means, so that the sum's Monte Carlo error exceeds 0.5, or when a row nearly always
        has a component to itself.

        Args:
            max_draws: use at most this many evenly spaced draws. By default all are used, unless
                rows × draws exceeds 16 million and fewer already bring the error below 0.25.
        """
        ordinates = predictive.leave_one_out(self._result, max_draws)
        if doubt := predictive.doubt_about(self._result, ordinates):
            message = f"LPML is unstable and probably too high: {doubt}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return float(ordinates.log_density.sum())

    def sample(self, n: int = 1, seed: int = 0) -> Float[np.ndarray, "n d"]:
        """Independent rows from the posterior predictive distribution, each from its own draw.

        Together they vary less than a new data set would. To check the model, use `replicate`.
        """
        n = checks.whole_number("n", n, 1, MAX_ROWS)
        rows = sampling.predictive_rows(self._result, n, _generator(seed))
        return self._result.dataset.layout.decoded(rows)

    def replicate(self, n: int = 100, seed: int = 0) -> Float[np.ndarray, "n rows d"]:
        """`n` data sets like the one that was fitted, each from one draw.

        They have the data's covariates, if any, and no missing cell. A row with a weight counts so
        many times.
        """
        result = self._result
        n = checks.whole_number("n", n, 1, max(_MOST_CELLS // result.data.size, 1))
        draws = np.resize(result.draws.spaced(n), n)
        tables = sampling.replicates(result, draws, _generator(seed))
        return result.dataset.layout.decoded(np.fromiter(tables, (float, result.data.shape), n))

    def predict_response(
        self, x_new: Any, *, cluster: int | None = None, level: float = 0.95
    ) -> Interval:
        """For a regression: each new row's expected response, and an interval that will hold it.

        They are estimated from 8,192 responses for each row, drawn with a fixed seed.

        Args:
            x_new: the covariates, with or without a response, which is ignored.
            cluster: suppose that the rows belong to this cluster of `labels()`. By default each
                cluster counts by its weight, so the mean may lie between the lines.
        """
        x = self._result.dataset.new_covariates(x_new)
        return sampling.responses(self._result, x, cluster, checks.credible_level(level))

    def impute(self, x_new: Any = None, *, n: int | None = None, seed: int = 0) -> np.ndarray:
        """The rows with their missing cells filled in. It needs a model with `missing="model"`.

        Args:
            x_new: rows like the data's. By default, the data.
            n: by default each cell gets its posterior mean, or its likeliest level, as estimated
                from up to 1,000 draws. With `n`, the result is a stack of so many tables, each
                drawn from the posterior, as multiple imputation needs.
        """
        result, dataset = self._result, self._result.dataset
        x = dataset.rows if x_new is None else dataset.new_rows(x_new)
        rng = _generator(seed)
        if n is None:
            return dataset.layout.decoded(sampling.best_guess(result, x, rng))
        n = checks.whole_number("n", n, 1, max(MAX_ROWS // len(x), 100))
        return dataset.layout.decoded(sampling.imputations(result, x, n, rng))

    # Taking it elsewhere.

    def to_datatree(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False, thin: int = 1
    ) -> Any:
        """The traces and the data as an `xarray.DataTree`, for ArviZ.

        ArviZ 1 takes it as it is. For ArviZ 0.23, pass it through `arviz.from_datatree`.

        Args:
            log_likelihood: add each row's log-likelihood under each draw, which `arviz.loo` needs.
            posterior_predictive: add a replicate of the data from each draw. With both of these
                and several columns, the data and the replicates are named `cells`, and not `x`.
            thin: keep one draw in this many.
        """
        return to_datatree(self._result, log_likelihood, posterior_predictive, thin)

    def report(self, path: PathLike, *, title: str = "Clusters") -> None:
        """Write the summary, the checks and the plots to one HTML page that needs no other file."""
        from mrmm_jax.report import page  # it builds on the plots, which build on this class

        modes = self.modes() if self.diagnose().modes > 1 else None
        text = page(self, modes, title, ())
        with replacing(Path(path)) as file:
            file.write(text.encode(errors="backslashreplace"))

    def save(self, path: PathLike) -> None:
        """Write everything, the data included, to one file that `mrmm.load` reads.

        The file is an .npz with no pickle, whatever its name. It appears whole or not at all, so
        a failure leaves an earlier file of that name as it was.
        """
        write_result(path, self._result)


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(checks.whole_number("seed", seed, 0, 2**64 - 1))


def load(path: PathLike) -> Posterior:
    """Read a saved posterior. Nothing in the file is run, unpickled or imported.

    A family or thinning kernel of your own must already be defined in this process.

    Raises:
        ValueError: if the file is truncated, damaged, foreign, or of a later format.
    """
    return Posterior(read_result(path))


def result_of(posterior: Posterior) -> Result:
    """For the rest of the package. Users get no such attribute, so that `Result` can change."""
    return posterior._result
