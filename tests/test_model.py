import dataclasses
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm

FAMILY = mrmm.Gaussian(0.0, 1.0, 4.0, 1.0)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mrmm.Hardcore(-1.0), "radius must be zero or positive"),
        (lambda: mrmm.Hardcore(np.nan), "radius must be finite"),
        (lambda: mrmm.Hardcore("2"), "radius must be a number"),
        (lambda: mrmm.Hardcore(mrmm.Beta(1, 1)), "radius takes a number or a Gamma"),
        (lambda: mrmm.Probabilistic(1.0, 1.5), "probability must be between 0 and 1"),
        (lambda: mrmm.Probabilistic(1.0, mrmm.Gamma(1, 1)), "a Beta prior"),
        (lambda: mrmm.SquaredExponential(0.0), "lengthscale must be positive"),
        (lambda: mrmm.SoftCore(1.0), "use Hardcore"),
        (lambda: mrmm.Gamma(0, 1), "shape must be positive"),
        (lambda: mrmm.Gamma([1, 2], 1), "shape must be a number"),
        (lambda: mrmm.Gaussian(0, [[1, 2], [2, 1]], 4, 1), "mean_cov must be positive definite"),
        (lambda: mrmm.Gaussian(0, 1, 4, [[1, 0.5], [0, 1]]), "cov_scale must be symmetric"),
        (lambda: mrmm.Gaussian(mrmm.Gamma(1, 1), 1, 4, 1), "mean takes a number or a Normal"),
        (lambda: mrmm.DiagonalGaussian(0, 1, 4, [[2, 1], [1, 2]]), "must be diagonal"),
        (lambda: mrmm.Model(FAMILY, alpha=0), "alpha must be positive"),
        (lambda: mrmm.Model(FAMILY, intensity=mrmm.Beta(1, 1)), "intensity takes"),
        (lambda: mrmm.Model(mrmm.Gaussian), "family must be"),
        (lambda: mrmm.Model(FAMILY, 2.0), "thinning must be"),
    ],
)
def test_a_bad_model_is_refused_when_built(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("meet", [mrmm.gibbs, lambda model, x: mrmm.fit(x, model)])
@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (mrmm.Gaussian(0, 1, 2.0, 1), "cov_df must exceed d - 1 = 2"),
        (mrmm.Gaussian([0, 0], 1, 4, 1), r"mean has shape \(2,\), but the data have 3"),
        (mrmm.Gaussian(0, 1, 4, np.eye(2)), "cov_scale has shape"),
        (mrmm.Gaussian(mrmm.Normal(0, np.eye(4)), 1, 4, 1), "mean's prior has shape"),
    ],
)
def test_a_model_that_does_not_suit_the_data_is_refused(meet, family, cause):
    with pytest.raises(ValueError, match=cause):
        meet(mrmm.Model(family), np.eye(3))


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([[1.0, 2.0], [3.0, np.nan]], "row 1, column 1.*NaN"),
        ([1.0, -np.inf], "row 1, column 0.*inf"),
        ([1.0, None], "row 1, column 0.*missing"),
        (np.ma.masked_equal([1.0, 9.0], 9.0), "row 1, column 0.*missing"),
        ([[1.0, 2.0], [3.0, "x"]], "row 1, column 1.*text"),
        (np.array([1 + 2j]), "real numbers"),
        ([], "no rows"),
        ([[1.0, 2.0], [3.0]], "same length"),
        (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.ones((2, 500)), "500 columns"),
    ],
)
def test_bad_data_are_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.fit(x)


def test_a_model_is_a_frozen_pytree_of_its_numbers():
    model = mrmm.Model(FAMILY, mrmm.Hardcore(2), mrmm.Gamma(3, 5), alpha=7)
    assert jax.tree.leaves(model)[-4:] == [2.0, 3.0, 5.0, 7.0]
    assert jax.tree.map(lambda a: a, model) == model == pickle.loads(pickle.dumps(model))
    other = dataclasses.replace(model, thinning=mrmm.Hardcore(1.0))
    assert other != model and jax.tree.structure(other) == jax.tree.structure(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.alpha = 2.0


@pytest.mark.smoke
def test_import_starts_no_backend_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import mrmm_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "sklearn", "arviz", "pandas"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
