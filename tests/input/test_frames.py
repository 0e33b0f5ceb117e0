"""The library guards against what the command does. Nothing here is sampled."""

import datetime
import unicodedata
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mrmm_jax as mrmm
from mrmm_jax import dataset
from mrmm_jax._input.matrix import as_cells
from mrmm_jax.backend import memory
from mrmm_jax.dataset import read_dataset
from mrmm_jax.families.names import column_families
from tests.posterior.built import built

X = np.random.default_rng(0).normal(170, 10, 60).round(1).tolist()
DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(i // 2) for i in range(60)]


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"])
def frame(request):
    return request.param


def families(x, **options):
    return column_families(mrmm.default_model(x, "mixed", **options).family)


def test_every_kind_of_frame_gives_one_model(frame):
    table = {"x": X, "pet": ["cat", "dog", None] * 20, "is_old": [True, False] * 30}
    with warnings.catch_warnings(action="error"):
        model = mrmm.default_model(frame(table), "mixed", missing="model")
    assert model == mrmm.default_model(
        list(zip(*table.values(), strict=True)), "mixed", missing="model"
    )
    assert read_dataset(frame(table), model).columns == tuple(table)


def test_arrow_keeps_its_dictionary_and_leaves_out_the_index_of_pandas():
    pets = pd.Categorical(["dog", None, "cat"], ["dog", "hen", "cat"])
    table = pa.Table.from_pandas(pd.DataFrame({"pet": pets}, pd.Index([7, 2, 9], name="key")))
    cells = as_cells(table)
    assert cells.columns == ("pet",) and cells.levels(0) == ("dog", "hen", "cat")
    np.testing.assert_array_equal(cells.codes(0, cells.levels(0)), [0, np.nan, 2])


@pytest.mark.parametrize(
    "spellings",
    [
        ["Male", "male ", "MALE"],
        ["café", "café", unicodedata.normalize("NFD", "café")],
        ["Yes", "yes", "TRUE"],
    ],
)
def test_spellings_are_merged_with_a_warning(frame, spellings):
    x = frame({"c": [*spellings, "other"] * 5})
    with pytest.warns(UserWarning, match=r"\('c'\), spellings were merged"):
        model = mrmm.default_model(x, "categorical")
    assert model.family.levels == ((spellings[0], "other"),)
    with pytest.warns(UserWarning, match="spellings were merged"):
        assert read_dataset(x, model).data[:4, 0].tolist() == [0, 0, 0, 1]


def test_a_categorical_type_keeps_spellings_apart():
    with pytest.warns(UserWarning, match="differ only in spelling"):
        model = mrmm.default_model(pd.Series(["Male", "male"], dtype="category"), "categorical")
    assert model.family.levels == (("Male", "male"),)


def test_new_rows_match_exactly_first_and_then_by_spelling():
    fitted = read_dataset(["Male"], mrmm.Model(mrmm.Categorical([["Male", "male", "Female"]])))
    with pytest.warns(UserWarning, match="' FEMALE' as 'Female'"):
        assert fitted.new_rows(["male", "Male", " FEMALE"])[:, 0].tolist() == [1, 0, 2]
    with pytest.raises(ValueError, match="'MALE', which is not one of"):
        fitted.new_rows(["MALE"])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([f"p{i}" for i in range(60)], "60 different values, as names"),
        (DAYS, "is of type date"),
        (list(map(str, DAYS)), "holds dates"),
        ([".", *map(str, X[1:])], "'.' for a missing value"),
        (["1", "2", "3", "."] * 15, "'.' for a missing value"),
        (["oops", *map(str, X[1:])], "but also 'oops'"),
        (list(map(str, X)), "numbers as text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_category_is_refused_by_name_unless_kinds_says_so(frame, cells, cause):
    x = frame({"x": X, "c": cells})
    for fit in (families, mrmm.MaternMixture(family="mixed").fit):
        with pytest.raises(ValueError, match=f"""'c'.*{cause}.*kinds={{'c': "categorical"}}"""):
            fit(x)
    assert families(x, kinds={"c": "categorical"}) == ("gaussian", "categorical")


def test_a_code_among_levels_and_an_index_are_warned_of():
    with pytest.warns(UserWarning, match=r"\('vote'\) has '\?' among its levels"):
        mrmm.default_model(pd.DataFrame({"vote": list("yn?") * 5}), "categorical")
    with pytest.warns(UserWarning, match=r"\('id'\) seems only to number the rows"):
        mrmm.default_model(pd.DataFrame({"id": range(100, 160), "x": X}))


def test_a_missing_time_is_missing():
    days = pd.Series(pd.to_datetime(["2024-01-01", None, "2024-01-02"]), name="day")
    for x in (days, days.to_numpy(), days.astype(object).to_numpy()):
        model = mrmm.default_model(x, "mixed", kinds={0: "categorical"}, missing="model")
        np.testing.assert_array_equal(read_dataset(x, model).data[:, 0], [0, np.nan, 1])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024", periods=60),
        pd.date_range("2024", periods=60, tz="UTC"),
        pd.to_timedelta(range(60), "D"),
        pd.period_range("2024", periods=60),
    ],
    ids=lambda times: str(times.dtype),
)
def test_a_frame_of_times_is_refused_by_name(times):
    for fit in (mrmm.fit, mrmm.MaternMixture().fit):
        for others in ({}, {"x": X}):
            with pytest.raises(ValueError, match="column 'when' is of type"):
                fit(pd.DataFrame({"when": times} | others))


def test_weights_choose_the_families_of_the_repeated_rows():
    table = pd.DataFrame({"sex": list("MF") * 6, "rating": np.arange(12) % 5 + 1})
    table["town"] = [f"t{i}" for i in range(12)]
    weights = np.full(12, 50)
    weighted = mrmm.default_model(table, "mixed", sample_weight=weights)
    assert weighted == mrmm.default_model(table.loc[table.index.repeat(weights)], "mixed")
    assert column_families(weighted.family) == ("categorical",) * 3


def test_weights_beyond_the_memory_are_refused_before_the_rows_are_repeated(monkeypatch):
    x = np.random.default_rng(0).normal(size=(400, 100))
    model = mrmm.default_model(x[:, :2])
    monkeypatch.setattr(memory, "host_room", lambda: memory.Room(4 * 10**9, 3 * 10**9))
    monkeypatch.setattr(np, "repeat", None)
    with pytest.raises(ValueError, match=r"8,000,000 rows, which take 6.40 GB.*smaller weights"):
        mrmm.fit(x, sample_weight=20_000)
    with pytest.raises(ValueError, match="smaller weights"):
        dataset.weighted_dataset(x, None, model, np.full(400, 20_000))


def test_memory_that_runs_out_among_the_repeats_gives_the_same_error():
    room = dataset.room_for_repeats(np.zeros((2, 1)), np.array([3, 4]))
    with pytest.raises(ValueError, match="add up to 7 rows"), room:
        raise MemoryError


def test_predictions_choose_columns_by_name(frame):
    x = [[0.0, 10.0]] * 6 + [[10.0, 0.0]] * 4
    mixture = [0.6, 0.4], [[0.0, 10.0], [10.0, 0.0]], np.ones((2, 2))
    posterior = built(x, [mixture] * 4, columns=("a", "b"))
    estimator = mrmm.MaternMixture()
    estimator._rows(frame({"a": [0.0], "b": [1.0]}), reset=True)
    estimator.posterior_ = posterior
    estimator._fitted_loss = "likeliest"
    new = {"who": ["p", "q"], "b": [0.0, 10.0], "day": DAYS[:2], "a": [10.0, 0.0]}
    for predict in (posterior.predict, estimator.predict):
        assert predict(frame(new)).tolist() == [1, 0]
        with pytest.raises(ValueError, match=r"'a'|- a"):
            predict(frame({"b": [0.0], "c": [1.0], "d": [1.0]}))


PETS = ["dog", None, "cat"] * 20


@pytest.mark.parametrize(
    "pets",
    [
        pa.array(PETS).dictionary_encode().to_pandas(types_mapper=pd.ArrowDtype),
        pd.Series(pd.Categorical(PETS, pd.Index(["dog", "cat"], dtype=pd.ArrowDtype(pa.string())))),
        pd.Series(pd.Categorical(PETS, pd.Index(["dog", "cat"], dtype="string[pyarrow]"))),
    ],
    ids=["dictionary", "Arrow's text", "pandas' text"],
)
def test_a_categorical_backed_by_arrow_keeps_its_levels(pets):
    for x in (pets, pd.DataFrame({"pet": pets, "x": X}), pd.concat([pets[:1], pets[1:]])):
        cells = as_cells(x)
        assert cells.levels(0) == ("dog", "cat")
        np.testing.assert_array_equal(cells.codes(0, cells.levels(0)), [0, np.nan, 1] * 20)


def test_a_record_batch_is_read_as_a_table_without_the_index_of_pandas():
    table = pd.DataFrame({"x": X, "pet": PETS}, pd.Index(np.arange(60) * 7 % 60, name="key"))
    cells = as_cells(pa.RecordBatch.from_pandas(table))
    assert cells.columns == ("x", "pet") and cells.array[:, 1].tolist() == PETS
    rows = mrmm.MaternMixture()._rows(pa.RecordBatch.from_pandas(table[["x"]]), reset=True)
    assert rows.array.tolist() == [[x] for x in X]


@pytest.mark.parametrize("convert", [pl.DataFrame, pl.DataFrame.to_arrow], ids=["polars", "arrow"])
def test_a_column_of_arrays_is_read_as_columns(convert):
    pairs = pl.Series("e", [[1.5, 2.5], None, [3.5, None]], pl.Array(pl.Float32, 2))
    x = convert(pl.DataFrame({"e": pairs, "x": [7, 8, 9]}))
    expected = np.array([[1.5, 2.5, 7], [np.nan, np.nan, 8], [3.5, np.nan, 9]])
    for cells in (as_cells(x), mrmm.MaternMixture()._rows(x, reset=True)):
        assert cells.columns == ("e[0]", "e[1]", "x")
        np.testing.assert_array_equal(cells.array, expected)
    np.testing.assert_array_equal(as_cells(pairs).array, expected[:, :2])


def test_a_lazy_frame_is_refused_with_the_remedy():
    for fit in (mrmm.fit, mrmm.default_model, mrmm.MaternMixture().fit):
        with pytest.raises(ValueError, match=r"LazyFrame.*collect\(\)"):
            fit(pl.LazyFrame({"x": X}))


@pytest.mark.parametrize("symbols", [("CO", "Co"), ("COCl2", "CoCl2"), ("mM", "mm"), ("MW", "mW")])
def test_symbols_that_differ_in_case_stay_apart(frame, symbols):
    with warnings.catch_warnings(action="error"):
        model = mrmm.default_model(frame({"c": list(symbols) * 5}), "categorical")
    assert model.family.levels == (symbols,)
    fitted = read_dataset(symbols[:1], mrmm.Model(mrmm.Categorical([[symbols[0], "other"]])))
    with pytest.raises(ValueError, match="which is not one of"):
        fitted.new_rows([symbols[1]])
