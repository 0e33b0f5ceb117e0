"""The catalogue in whole runs: it keeps the posterior, is frozen and saved, and helps."""

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from tests.cases import assert_matches_reference, data_of, model_of
from tests.shapes import GALAXY, MODEL, assert_same_draws, interrupted_after

pytestmark = pytest.mark.xdist_group("catalogue")
NAME = "2d_hardcore_learned"


@pytest.fixture
def even_for_tiny_data(monkeypatch):
    monkeypatch.setattr("mrmm_jax.request.catalogue_entries", lambda *_: 32)


def fitted(name=NAME, **options):
    return mrmm.fit(data_of(name), model_of(name), **{"capacity": 32, "progress": False} | options)


@pytest.mark.usefixtures("even_for_tiny_data")
@pytest.mark.parametrize("name", [NAME, "1d_none"])
@pytest.mark.slow
def test_the_whole_sweep_has_the_exact_posterior(name):
    posterior = fitted(name, draws=2000)
    assert posterior.diagnose().acceptance["catalogue"] > 0.05
    assert_matches_reference(name, posterior.trace)


@pytest.mark.usefixtures("even_for_tiny_data")
@pytest.mark.slow
def test_it_is_frozen_with_warmup_and_is_saved_resumed_and_extended(tmp_path):
    unbroken = fitted(warmup=200, draws=150)
    for sweeps in (100, 300):  # in warm-up, and after it
        with interrupted_after(sweeps):
            fitted(warmup=200, draws=150, checkpoint=tmp_path / "run")
    assert_same_draws(fitted(warmup=200, draws=150, checkpoint=tmp_path / "run"), unbroken)
    fitted(warmup=200, draws=100).save(tmp_path / "fit")
    extended = mrmm.extend(mrmm.load(tmp_path / "fit"), 50, progress=False)
    assert_same_draws(extended, unbroken)
    catalogues = (result_of(each).run.catalogue for each in (extended, unbroken))
    jax.tree.map(np.testing.assert_array_equal, *catalogues)


@pytest.mark.usefixtures("even_for_tiny_data")
@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own():
    x = np.array([[-3, 0], [-3, 0.2], [3, 0], [3, 0.2], [3.1, 0]])
    options = {"capacity": 32, "warmup": 100, "draws": 10, "progress": False}
    for rows, member in zip(
        (x, x[::-1]), mrmm.fit_many([x, x[::-1]], model_of(NAME), **options), strict=True
    ):
        groups = result_of(member).run.catalogue.memberships[:3] > 0.5
        assert (rows[:, 0] > 0).tolist() in groups.tolist()


def test_a_catalogue_of_other_rows_or_under_the_papers_moves_is_refused():
    catalogue = mrmm.Catalogue.empty(4, 82, False)
    with pytest.raises(ValueError, match="data with 81 rows"):
        mrmm.gibbs(MODEL, GALAXY[1:], catalogue=catalogue)
    with pytest.raises(ValueError, match="five updates alone"):
        mrmm.gibbs(MODEL, GALAXY, catalogue=catalogue, moves="paper")


@pytest.mark.slow
def test_on_iris_it_multiplies_the_changes_of_the_count(monkeypatch):
    """A fourth component holds a few percent of the posterior. Warm-up is long enough to see it."""

    def changes():
        options = {"chains": 16, "warmup": 3000, "draws": 2000, "progress": False}
        counts = mrmm.fit(mrmm.datasets.iris(), **options).trace
        return np.sum(np.diff(counts["occupied"], axis=1) != 0, axis=1)

    with_it = changes()
    monkeypatch.setattr("mrmm_jax.request.catalogue_entries", lambda *_: 0)
    excess = with_it - 2 * changes()
    assert excess.mean() > 4 * excess.std(ddof=1) / np.sqrt(len(excess))
