"""Whole tables from end to end: what the defaults choose, and what the fits then find."""

import csv
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.cli import main
from mrmm_jax.cli.tables import Hints, read_table
from mrmm_jax.families.names import column_families
from tests import mixtures
from tests.shapes import assert_same_draws, short_fit


def people(rows=200):
    rng, group = np.random.default_rng(0), np.arange(rows) % 2
    frame = pd.DataFrame(
        {
            "height": rng.normal(150 + 30 * group, 5).round(1),
            "pet": np.where(rng.random(rows) < 0.1 + 0.8 * group, "cat", "dog"),
            "visits": rng.negative_binomial(3, 3 / (5 + 20 * group)),
            "rating": rng.integers(1, 6, rows),
            "mass": rng.normal(5000 + 2000 * group, 400).round(),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.05), group


def test_each_column_gets_the_family_that_its_type_suggests():
    frame, _ = people()
    suggested = "gaussian", "categorical", "negative_binomial", "categorical", "gaussian"
    for table in (
        frame,
        pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list")),
    ):
        family = mrmm.default_model(table, "mixed", missing="model").family
        assert column_families(family) == suggested and family.columns[0] == (0, 4)
    chosen = mrmm.default_model(
        frame, "mixed", missing="model", kinds={"visits": "poisson", 0: "student"}
    )
    assert column_families(chosen.family)[:3] == ("student", "categorical", "poisson")


def test_declared_levels_keep_their_order_though_some_are_unseen():
    sizes, seen = ["small", "medium", "large"], ["large", "small"]
    for column in (pd.Series(pd.Categorical(seen, sizes)), pl.Series(seen, dtype=pl.Enum(sizes))):
        assert mrmm.default_model(column, "categorical").family.levels == (tuple(sizes),)
    assert mrmm.default_model([[5], [2], [5]], "categorical").family.levels == ((2, 5),)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([1.0, np.nan], {}, 'missing="model"'),
        ([1.0, np.inf], {"missing": "model"}, "infinite"),
        ([1.0, 2.0], {"missing": "drop"}, "missing must be"),
        (["a", "b"], {}, '"categorical" and "mixed"'),
        (np.arange(300.0), {"family": "categorical"}, "300 different values"),
        ([1.0, 2.0], {"family": "mixed", "kinds": {"age": "poisson"}}, "kinds names 'age'"),
        ([1.0, 2.0], {"family": "mixed", "kinds": {0: "normal"}}, "must be one of"),
        ([1.0, 2.0], {"period": 24}, "needs angles"),
        ([1.0, 23.0], {"family": "von_mises"}, "period.*24 for hours"),
        ([1.0, 2.5], {"family": "negative_binomial"}, "whole numbers"),
    ],
)
def test_what_makes_no_sense_is_refused(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.default_model(x, **options)


def test_a_column_with_no_value_leaves_the_priors_of_the_others_alone():
    x = mixtures.well_separated(200, 2, 3)[0]
    plain = mrmm.default_model(x, "diagonal")
    wider = mrmm.default_model(np.insert(x, 1, np.nan, axis=1), "diagonal", missing="model")
    assert (wider.thinning, wider.family.cov_df) == (plain.thinning, plain.family.cov_df)
    assert np.array_equal(wider.family.cov_scale[[0, 2]], plain.family.cov_scale)


def test_a_simulation_labels_its_noise_and_names_its_levels():
    family = mrmm.WithNoise(mrmm.Categorical([["no", "yes"], 3]), 0.25)
    truth = mrmm.simulate(mrmm.Model(family), 4000)
    assert np.mean(truth.labels == -1) == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / 4000))
    own = truth.x[truth.labels == 0, 0] == "yes"
    assert own.mean() == pytest.approx(truth.components["location"][0, 1], abs=2 / len(own) ** 0.5)


@pytest.mark.xdist_group("galaxy")
def test_weights_give_the_draws_of_the_repeated_rows_in_any_order():
    values, weights = np.linspace(-9, 9, 41), np.arange(41) % 5
    weighted, repeated = short_fit(values, sample_weight=weights), np.repeat(values, weights)
    assert_same_draws(weighted, short_fit(repeated[::-1]))
    assert mrmm.default_model(values, sample_weight=weights) == mrmm.default_model(repeated)


def test_the_command_reads_text_weights_and_gaps(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "length,count\n" + "".join(f"{i},{i % 4}\n" for i in range(1, 9))
    )
    assert "--weight count" in " ".join(read_table(path, Hints()).notes)
    table = read_table(path, Hints(weight="count"))
    assert table.columns == ("length",) and table.weights.tolist() == [1, 2, 3, 0] * 2

    path.write_text(
        "name,first,second\n"
        + "".join(f"n{i},{'yn?'[i % 3]},{('none', 'b')[i % 2]}\n" for i in range(8))
    )
    table = read_table(path, Hints(takes_text=True, keeps_gaps=True, na=["?"]))
    assert np.asarray(table)[:3].tolist() == [["y", "none"], ["n", "b"], [None, "none"]]
    assert list(table.others) == ["name"]


@pytest.mark.slow
def test_the_command_labels_every_row_of_a_mixed_table(tmp_path, capsys):
    frame, group = people()
    frame.to_csv(tmp_path / "people.csv")
    flags = "--family", "mixed", "--missing", "model", "--out", str(tmp_path)
    assert main(["fit", str(tmp_path / "people.csv"), *flags]) == 0
    assert "as negative_binomial: 'visits'" in capsys.readouterr().err
    rows = list(csv.DictReader((tmp_path / "labels.csv").open()))
    assert adjusted_rand_score(group, [row["cluster"] for row in rows]) > 0.95
    assert [row["pet"] for row in rows] == frame["pet"].fillna("").tolist()
    assert json.loads((tmp_path / "summary.json").read_text())["diagnosis"]["ok"]


@pytest.mark.slow
@pytest.mark.xdist_group("robust")
@pytest.mark.parametrize("make", [mixtures.heavy_tailed, mixtures.in_noise])
def test_outliers_become_no_clusters(make):
    x, truth = make(0)
    found = mrmm.MaternMixture(family="student", noise=True, random_state=0).fit(x)
    is_scored = (truth >= 0) & (found.labels_ >= 0)
    assert found.n_clusters_ == 3 and is_scored.mean() > 0.8
    assert adjusted_rand_score(truth[is_scored], found.labels_[is_scored]) > 0.9
    if make is mixtures.in_noise:
        assert np.mean(found.labels_[truth < 0] == -1) > 0.5
