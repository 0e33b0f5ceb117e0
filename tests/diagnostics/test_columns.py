import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from mrmm_jax._text import COMMAND, ESTIMATOR, LIBRARY
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.request import checked_dataset

GAUSSIAN, POISSON = mrmm.Gaussian(0, 1, 9, 1), mrmm.Poisson(mrmm.Gamma(1, 1))


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def _message(x, family=GAUSSIAN, wording=LIBRARY):
    return " ".join(column_advice(checked_dataset(x, mrmm.Model(family)), wording)) or None


def test_constant_and_collinear_columns_are_named():
    a, b, c = np.random.default_rng(0).normal(1e4, 1, (3, 200))
    message = _message(pd.DataFrame({"a": a, "same": 7.0, "b": b, "sum": a + b, "c": c}))
    assert "column 1 ('same') is constant" in message
    assert "column 3 ('sum') is a linear combination" in message
    assert message.count("column ") == 3  # the two, and the advice


def test_outliers_and_few_rows_are_not_taken_for_collinearity():
    x = np.random.default_rng(0).normal(size=(200, 3))
    assert _message(np.vstack([x, [1e9] * 3])) is None
    assert _message(x[:3]) is None and _message(x[:1]) is None


def test_an_unrelated_column_of_two_values_is_named(rng):
    sides = rng.random(500) < 0.5
    frame = pd.DataFrame({"size": rng.normal(6 * sides), "smoker": rng.integers(2, size=500)})
    assert "two values in column 1 ('smoker')" in _message(frame)
    assert "Leave it out" in _message(frame)
    assert "--family bernoulli" in _message(frame[["smoker"]], wording=COMMAND)


def test_a_log_normal_column_is_named_with_its_remedy(rng):
    frame = pd.DataFrame({"age": rng.normal(50, 5, 500), "income": rng.lognormal(10, 1, 500)})
    assert "column 1 ('income')" in _message(frame) and "logarithm" in _message(frame)
    assert _message(np.log(frame)) is None


def test_a_small_far_group_is_skewed_but_needs_no_logarithm(rng):
    assert _message(rng.normal(np.repeat([10, 30], [470, 30]))) is None


def test_overdispersed_counts_are_measured_and_get_another_family(rng):
    message = _message(rng.negative_binomial(10, 10 / 1010, 500), POISSON, ESTIMATOR)
    ratio = int(message.partition("is about ")[2].split()[0])
    assert ratio == pytest.approx(101, rel=4 * np.sqrt(2.6 / 500))  # a variance's standard error
    assert 'family="negative_binomial"' in message


@pytest.mark.parametrize("rates", [[1, 8, 300], [0.2, 0.2, 5], [100, 130, 1000]])
def test_poisson_clusters_with_very_different_rates_are_not_overdispersed(rng, rates):
    assert _message(rng.poisson(np.repeat(rates, 150)), POISSON) is None


def test_a_heap_of_filled_cells_is_named_with_its_remedy(rng):
    x = rng.normal(size=(400, 3)) + 3.0 * rng.integers(2, size=(400, 1))
    x[:120, 1] = 1.25
    assert "column 1 (counting from 0) has 120 rows at 1.25" in _message(x)
    assert 'missing="model"' in _message(x) and "--missing model" in _message(x, wording=COMMAND)
    assert "120 rows" in _message(np.where(x == 1.25, -99, x.round(1)))


@pytest.mark.parametrize("dim", [1, 3])
def test_repeated_rows_are_named(rng, dim):
    x = np.repeat(rng.normal(size=(100, dim)), 5, axis=0)
    assert "Only 100 of the 500 rows are different" in _message(x)


@pytest.mark.parametrize(("dim", "step"), [(1, 0.01), (1, 1), (2, 0.25), (3, 1)])
def test_rounding_is_no_heap_and_no_repetition(rng, dim, step):
    x = rng.normal(size=(1000, dim)) + 8.0 * rng.integers(2, size=(1000, 1))
    assert _message(np.round(x / step) * step) is None


def test_each_part_of_a_mixed_table_is_judged_by_its_own_family(rng):
    frame = pd.DataFrame({"smoker": rng.integers(2, size=500), "visits": rng.poisson(3, 500)})
    frame["income"] = rng.normal(50, 5, 500)
    mixed = mrmm.Mixed([mrmm.Bernoulli(), POISSON, GAUSSIAN], [[0], [1], [2]])
    assert _message(frame, mixed) is None
    frame.loc[:149, "income"] = 0
    frame["visits"] = rng.negative_binomial(10, 10 / 1010, 500)
    assert "column 2 ('income') has 150 rows at 0" in _message(frame, mixed)
    assert "the variance of column 1 ('visits')" in _message(frame, mixed)
