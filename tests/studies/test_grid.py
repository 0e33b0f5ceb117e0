import dataclasses

import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from mrmm_jax.studies.table import altered, combinations
from tests.shapes import GALAXY, MODEL

pytestmark = pytest.mark.filterwarnings("ignore:LPML is unstable")
SHORT = {"warmup": 100, "draws": 30, "progress": False}


def test_each_row_describes_its_own_posterior():
    radii = [mrmm.Gamma(4, 2), mrmm.Gamma(400, 80)]
    over = {"radius": radii, "alpha": [1, 2.0]}
    # A vaguer intensity outgrows the slots of the program that other tests compile.
    model = dataclasses.replace(MODEL, intensity=mrmm.Gamma(16, 2))
    rows = mrmm.grid(GALAXY, model, over=over, test=GALAXY[:3], keep_draws=True, **SHORT)
    table = pd.DataFrame(rows)
    assert table["radius"].tolist() == [repr(radii[0])] * 2 + [repr(radii[1])] * 2
    assert table["alpha"].tolist() == [1, 2, 1, 2]
    assert table["components_mean"][2] < table["components_mean"][0] - 1
    row = rows[3]
    posterior = row["posterior"]
    assert posterior.model == mrmm.Model(MODEL.family, mrmm.Hardcore(radii[1]), model.intensity, 2)
    assert row["occupied_variance"] == posterior.trace["occupied"].var()
    assert row["components_mean"] == posterior.trace["components"].mean()
    assert row["clusters"] == posterior.labels().max() + 1
    assert row["test_log_density"] == posterior.log_density(GALAXY[:3]).sum()
    assert row["lpml"] == posterior.lpml()
    assert row["ess_per_second"] == pytest.approx(row["ess"] / row["seconds"])
    assert row["seconds"] == posterior.timing.seconds and not row["seconds_are_shared"]


def test_a_failed_cell_has_a_row_and_draws_are_dropped():
    over = {"intensity": [mrmm.Gamma(1, 0.1), 1e6]}
    with pytest.warns(RuntimeWarning, match="member 1"):
        good, bad = mrmm.grid(GALAXY, MODEL, over=over, **SHORT)
    assert list(good) == list(bad) and "posterior" not in good
    assert good["error"] is None and "lower the intensity" in bad["error"]
    assert np.isnan(bad["lpml"]) and not bad["ok"]


def test_a_kernel_is_chosen_before_its_radius():
    kernels = [mrmm.Hardcore(1), mrmm.Probabilistic(1, 0.9)]
    cells = combinations([{"thinning": [mrmm.NoThinning()]}, {"radius": [2], "thinning": kernels}])
    found = [altered(MODEL, cell.choices, ()).thinning for cell in cells]
    assert found == [mrmm.NoThinning(), mrmm.Hardcore(2), mrmm.Probabilistic(2, 0.9)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": {"lengthscale": [1]}}, "cannot vary .*lengthscale"),
        ({"over": {"radius": []}}, "at least one value"),
        ({"over": {"radius": [-1]}}, "radius must be"),
        ({"over": [1, 2]}, "must be a dict"),
        ({"over": {"radius": [1]}, "test": np.ones((3, 2))}, "test has 2 column"),
    ],
)
def test_a_bad_grid_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.grid(GALAXY, MODEL, **options)
