"""What a family gets by opting in, and what a subclass of a built-in one keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import stats

import mrmm_jax as mrmm
from examples import count_family
from examples.beta_family import Proportions
from mrmm_jax.dataset import read_dataset
from mrmm_jax.families import parts, rows
from mrmm_jax.sampler.groups import Groups
from mrmm_jax.sampler.kernel import sweep
from mrmm_jax.sampler.state import make_problem
from mrmm_jax.warmup.starts import start_from_data
from tests.shapes import assert_mean

X = np.float32([[1, 2], [3, 1], [2, 5], [9, 9], [7, 8]])
GROUP = np.int32([0, 0, 0, 1, 1])


class Mine(mrmm.Gaussian):
    pass


def traced_sweep(family):
    def run(key):
        problem = make_problem(mrmm.Model(parts.with_gaps(family)), X, capacity=4)
        return sweep(key, start_from_data(key, problem, 4), problem)

    return str(jax.make_jaxpr(run)(jax.random.key(0)))


@pytest.mark.slow
def test_an_empty_subclass_has_the_very_sweep_of_its_parent():
    assert traced_sweep(Mine(0.0, 1.0, 4.0, 1.0)) == traced_sweep(mrmm.Gaussian(0.0, 1.0, 4.0, 1.0))


def test_an_empty_subclass_keeps_missing_cells_its_splits_and_a_place_in_mixed():
    family = Mine(0.0, 1.0, 4.0, 1.0)
    mixed = mrmm.Mixed([family, mrmm.Bernoulli()], [[0, 1], [2]])
    assert rows.needs_completion(parts.with_gaps(mixed)) and rows.divider(family) is not None
    assert not rows.updates_read_rows(parts.bound(mixed, 3))


def members_of_first(family, x=X):
    problem = make_problem(mrmm.Model(family), x, capacity=2)
    family = problem.model.family
    groups = Groups.of(family, problem, jnp.asarray(GROUP), problem.points[:2], jnp.int32(2))
    return family, problem.x, groups.members(family, jnp.int32(0))


def test_an_update_that_a_subclass_wrote_gets_plain_members_as_it_always_has():
    class Median(mrmm.Gaussian):
        def guess(self, x, members):
            median = jnp.nanmedian(jnp.where(members[None] > 0, x, jnp.nan), axis=1)
            return super().guess(x, members)._replace(location=median)

    family, x, members = members_of_first(Median(0.0, 1.0, 4.0, 1.0))
    guess = family.guess(x, members)
    assert guess.location.tolist() == [2, 2]
    np.testing.assert_allclose(guess.spread, mrmm.Gaussian.guess(family, x, members).spread, 1e-5)
    with pytest.raises(ValueError, match=r"Median does not model missing cells.*MissingCells"):
        mrmm.Model(family, missing="model")


def doubled(parent, method, **others):
    def changed(self, *arguments):
        return 2 * getattr(parent, method)(self, *arguments)

    return type("Changed", (parent,), {method: changed, **others})


@pytest.mark.parametrize("method", ["log_density", "log_prior_location", "log_prior_spread"])
@pytest.mark.parametrize(
    ("parent", "arguments"),
    [(mrmm.Gaussian, (0.0, 1.0, 4.0, 1.0)), (mrmm.NegativeBinomial, (mrmm.Gamma(1.0, 1.0),))],
)
def test_a_subclass_with_another_model_is_refused_its_parents_updates(method, parent, arguments):
    family = doubled(parent, method)(*arguments)
    with pytest.raises(ValueError, match=f"Changed has its own {method}.*mrmm.Family"):
        mrmm.fit(X, mrmm.Model(family))
    with pytest.raises(ValueError, match=f"Changed has its own {method}"):
        mrmm.gibbs(mrmm.Model(mrmm.Mixed([family], [[0, 1]])), X, capacity=4)


def test_an_update_of_the_spread_does_not_excuse_a_stale_one_of_the_location():
    kind = doubled(mrmm.Gaussian, "log_density", update_spread=mrmm.Family.update_spread)
    with pytest.raises(ValueError, match="write location_law too"):
        mrmm.gibbs(mrmm.Model(kind(0.0, 1.0, 4.0, 1.0)), X, capacity=4)


def test_a_subclass_with_another_model_may_write_its_own_conditional():
    own = doubled(mrmm.Poisson, "log_density", location_law=lambda *_: mrmm.Gamma(6.0, 2.0))
    family, x, members = members_of_first(own(mrmm.Gamma(1.0, 1.0)))
    assert family.guess(x, members).location == mrmm.Gamma(6.0, 2.0).centre()


@pytest.mark.parametrize(
    ("family", "x"),
    [
        (mrmm.DiagonalGaussian(0.0, 50.0, 4.0, 1.0), X),
        (mrmm.VonMises(), X / 3),
        (count_family.Counts(mrmm.Gamma(1.0, 1.0)), X),
        (mrmm.Mixed([mrmm.Poisson(mrmm.Gamma(1, 1)), Proportions(9.0)], [[1], [0]]), X / [10, 1]),
    ],
)
def test_sums_over_all_groups_give_the_proposal_that_a_groups_own_rows_give(family, x):
    @jax.jit
    def both(key):
        bound, features, members = members_of_first(family, x)
        drawn = bound.propose(key, features, members)
        return [
            bound.log_proposal(drawn, features, each) for each in (members, np.float32(1 - GROUP))
        ]

    summed, plain = map(float, both(jax.random.key(0)))
    assert np.isfinite(summed) and summed == pytest.approx(plain, abs=1e-3)


def test_two_parts_cannot_learn_one_name():
    class Learned(Proportions):
        learnable = ("typical_precision",)

    with pytest.raises(ValueError, match=r"two parts learn .* 'typical_precision'"):
        mrmm.Mixed([Learned(mrmm.Gamma(9.0, 1.0))] * 2, [[0], [1]])


@pytest.mark.slow
def test_the_example_of_counts_finds_its_clusters_and_imputes_its_cells():
    posterior = count_family.main()
    assert posterior.diagnose().ok and posterior.summary().data["families"][0] == "Counts"
    group = np.repeat([0, 1], [60, 36])
    assert np.mean(posterior.partition("likeliest") == group) > 0.97
    is_missing = np.isnan(posterior.data[:, 0])
    filled = posterior.impute()[is_missing, 0]
    assert np.median(np.abs(filled - (2 + 18 * group[is_missing]))) < 1.5


# A regression: a row is (x, y), and a location is three coefficients.


def powers(x):
    return jnp.stack([jnp.ones_like(x), x, x**2])


class NormalLaw:
    def __init__(self, precision, pull):
        self.covariance = jnp.linalg.inv(precision)
        self.mean = self.covariance @ pull

    def centre(self):
        return self.mean

    def deviation(self):
        return jnp.sqrt(jnp.diag(self.covariance))

    def sample(self, key):
        return jax.random.multivariate_normal(key, self.mean, self.covariance)

    def log_density(self, value):
        return multivariate_normal.logpdf(value, self.mean, self.covariance)


class Parabola(mrmm.Conjugate, mrmm.Geometry, mrmm.Covariates, mrmm.Rescalable):
    width: float
    error: float

    def location_names(self, columns):
        return "intercept", columns[0], f"{columns[0]}²"

    def suggested_locations(self, x):
        terms = powers(x[:, 0])
        return (terms * (x[:, 1] / jnp.sum(terms**2, axis=0))[None]).T

    def covariate_columns(self, dim):
        return (0,)

    def working_units(self, x):
        return mrmm.Units(np.zeros(2), np.array([1, np.std(x[:, 1])]))

    def in_units(self, units):
        return Parabola(self.width / units.scale[1], self.error / units.scale[1])

    def convert_locations(self, locations, old, new):
        return locations * old.scale[1] / new.scale[1]

    def draw_locations(self, key, count):
        return self.width * jax.random.normal(key, (count, 3))

    def log_prior_location(self, location):
        return norm.logpdf(location, 0, self.width).sum()

    def log_density(self, component, x):
        return norm.logpdf(x[1], component.location @ powers(x[0]), self.error)

    def sample_given(self, key, component, row):
        return row.at[1].set(
            component.location @ powers(row[0]) + self.error * jax.random.normal(key)
        )

    def sufficient_statistics(self, x, members, origin):
        weighted = powers(x[0]) * members[None]
        return weighted @ powers(x[0]).T, weighted @ x[1]

    def location_law(self, statistics, component):
        squares, products = (each / self.error**2 for each in statistics)
        return NormalLaw(squares + jnp.eye(3) / self.width**2, products)


def two_curves():
    rng = np.random.default_rng(0)
    x, truth = rng.uniform(-2, 2, 90), np.repeat([0, 1], [55, 35])
    y = np.where(truth, -30 + 10 * x, 20 + 15 * x**2) + rng.normal(0, 3, 90)
    return np.column_stack([x, y]), truth


def test_a_location_of_its_own_shape_has_its_place_and_its_names_in_a_mixed_table():
    family = mrmm.Mixed([mrmm.Categorical([2]), Parabola(30.0, 3.0)], [[1], [0, 2]])
    x = np.insert(two_curves()[0], 1, two_curves()[1], axis=1)
    dataset = read_dataset(x, mrmm.Model(family))._replace(columns=("t", "sex", "y"))
    assert dataset.location_names == ("intercept", "t", "t²", "sex=0", "sex=1")
    np.testing.assert_allclose(dataset.in_data_units(np.ones(5)), [*[x[:, 2].std()] * 3, 1, 1])
    with pytest.raises(ValueError, match="has covariates"):
        mrmm.simulate(mrmm.Model(Parabola(30.0, 3.0)), 5, dim=2)


@pytest.mark.slow
def test_a_regression_finds_its_curves_with_their_exact_posterior():
    x, truth = two_curves()
    model = mrmm.Model(Parabola(30.0, 3.0), mrmm.Hardcore(0.5), intensity=1e-3)
    posterior = mrmm.fit(x, model, draws=300, progress=False)
    assert np.array_equal(posterior.partition("likeliest"), truth)
    assert "column 0²" in str(posterior.summary())

    draws = posterior.component_draws()
    is_upper = (draws["location"][:, 0] > 5) & (draws["weight"] > 0.4)
    terms, y = np.asarray(powers(x[truth == 0, 0]), float), x[truth == 0, 1]
    covariance = np.linalg.inv(terms @ terms.T / 9 + np.eye(3) / 900)
    mean = covariance @ terms @ y / 9
    chains = draws["chain"][is_upper]  # now and then a draw has that curve in two pieces

    def by_chain(values):
        return (np.bincount(chains, values) / np.bincount(chains))[:, None]

    assert len(chains) > 0.99 * 32 * 300
    for entry, values in enumerate(draws["location"][is_upper].T):
        assert_mean(by_chain(values), mean[entry])
        assert_mean(by_chain((values - mean[entry]) ** 2), covariance[entry, entry])

    expected = stats.norm.logpdf(20, mean[0], np.sqrt(9 + covariance[0, 0])) + np.log(56 / 92)
    assert posterior.log_density([[0.0, 20.0]])[0] == pytest.approx(expected, abs=0.01)
    new = posterior.sample(500)
    gaps = np.abs(new[:, 1:] - np.column_stack([-30 + 10 * new[:, 0], 20 + 15 * new[:, 0] ** 2]))
    assert np.abs(new[:, :1] - x[:, 0]).min(axis=1).max() < 1e-5 and np.median(gaps.min(1)) < 3
