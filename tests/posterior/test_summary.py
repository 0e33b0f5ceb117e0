import dataclasses
import json

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.dataset import make_dataset
from mrmm_jax.posterior.posterior import Posterior, result_of
from tests.posterior.built import built, rows_from
from tests.posterior.scripted import autoregressive, scripted


def test_the_summary_gives_the_law_of_each_count_and_each_traces_moments():
    values = 7 + 2 * autoregressive(8, 500, 0.0)
    occupied = np.tile([2, 3, 3, 3], (8, 125))
    summary = scripted(values, occupied, components=occupied + 1).summary()
    plain = json.loads(json.dumps(summary.to_dict(), allow_nan=False))
    assert plain["counts"]["occupied"] == {"2": 0.25, "3": 0.75}
    assert plain["counts"]["components"] == {"3": 0.25, "4": 0.75}
    assert plain["estimates"]["log_likelihood"]["mean"] == pytest.approx(values.mean())
    assert plain["estimates"]["log_likelihood"]["sd"] == pytest.approx(values.std())
    assert plain["data"] == {"rows": 40, "dimensions": 1, "columns": ["x"]}
    assert "Hardcore(radius=1), intensity=Gamma(shape=1, rate=0.1)" in plain["model"]
    assert "most probably 3 (75%)" in str(summary)
    assert "Diagnosis: ok" in repr(summary)


def test_a_widely_spread_count_still_fits_the_screen():
    occupied = np.random.default_rng(0).integers(1, 200, (8, 500))
    text = str(scripted(autoregressive(8, 500, 0.0), occupied).summary())
    assert max(map(len, text.splitlines())) <= 110
    assert "other" in text


def test_the_order_of_components_changes_no_summary(galaxy_fit):
    draws = result_of(galaxy_fit).draws
    owner = np.repeat(np.arange(draws.counts.size), draws.counts.ravel())
    order = np.lexsort((np.random.default_rng(0).random(len(owner)), owner))
    shuffled = type(draws)(draws.counts, *(field[order] for field in draws[1:]))
    permuted = Posterior(dataclasses.replace(result_of(galaxy_fit), draws=shuffled))
    assert permuted.summary().to_dict() == galaxy_fit.summary().to_dict()


def test_the_summary_opens_with_the_verdict_and_says_when_components_were_joined():
    weights, centres = [0.3, 0.3, 0.4], [[0, 0], [1, 0], [10, 5]]
    x = rows_from((weights, centres, np.ones((3, 2))), 600)
    turns = (
        np.exp(2j * np.pi * np.arange(80) * 9 / 80) / 2
    )  # each draw halves the first its own way
    halved = [
        (weights, [[0.5 + z.real, z.imag], [0.5 - z.real, -z.imag], [10, 5]], np.ones((3, 2)))
        for z in turns
    ]
    mixtures = result_of(built(x, halved, columns=("a\x1b[2J", "b"), chains=8))
    script = result_of(scripted(autoregressive(8, 10, 0.0), occupied=3))
    summary = Posterior(
        dataclasses.replace(script, draws=mixtures.draws, dataset=mixtures.dataset)
    ).summary()
    verdict, answer, *_ = str(summary).split("\n\n")
    assert answer.startswith("2 clusters in 600 rows. The model most often uses 3 components")
    assert "\nDiagnosis:" in verdict and "\x1b" not in str(summary)
    label, size, *figures = map(float, answer.splitlines()[-1].split())
    assert (label, size) == (1, np.sum(x[:, 0] > 6))
    assert figures == pytest.approx([0.4, 10, 5], abs=0.02)


def test_the_summary_gives_the_default_radius_in_the_units_of_each_column():
    x = np.random.default_rng(0).normal(size=(200, 2)) * [1, 1000]
    model = mrmm.default_model(x)
    draws = result_of(built(x, [([1.0], [[0, 0]], [[1, 1000]])] * 80, chains=8)).draws
    script = result_of(scripted(autoregressive(8, 10, 0.0)))
    result = dataclasses.replace(script, draws=draws, dataset=make_dataset(x, ("a", "b"), model))
    text = " ".join(str(Posterior(result).summary()).split())
    a, b = model.thinning.radius * model.family.column_scale
    assert f"{a:.3g} in a, {b:.3g} in b" in text and 900 < b / a < 1100
