"""What is a level, what is missing, and which columns are fitted."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from tests.cli.tables.reading import SAMPLES, column, notes, read_mixed


def beside_numbers(cells, repeats=8):
    return ["x,c", *(f"{i * 1.25},{cell}" for i, cell in enumerate(cells * repeats))]


@pytest.mark.parametrize("code", ["-999", "-999.00", "-9.99e2"])
def test_a_numeric_code_matches_by_value(code):
    table = read_mixed(SAMPLES / "na_float.csv", na=[code])
    assert set(column(table, "c")) == {1.5, 2.5, 3.7, 4.1, None}
    assert "Took 12 cells as missing: 12 '-999' in 'c'." in table.notes


def test_a_sheet_has_its_codes_matched_and_its_numbers_carried_over_as_written():
    table = read_mixed(SAMPLES / "na_decimal.xlsx", na=["-99.9"], columns=["x,y"])
    assert np.nanmin(table.cells) > 100 and column(table, "x")[3] is None
    assert set(table.others["price"]) == {"12.5"}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_matches_in_binary_files_of_either_precision(tmp_path, dtype):
    x = np.array([[1.5, 7], [-99.9, 3], [2.5, 9]], dtype)
    np.save(tmp_path / "x.npy", x)
    pd.DataFrame(x, columns=["a", "b"]).to_parquet(tmp_path / "x.parquet")
    for name in ("x.npy", "x.parquet"):
        table = read_mixed(tmp_path / name, na=["-99.9"])
        assert column(table, table.columns[0]) == [1.5, None, 2.5]


def test_a_code_matches_with_a_decimal_comma_and_among_levels(mixed):
    assert column(mixed("a;b", "1,5;1", "-99,90;7", na=["-99.9"]), "a") == [1.5, None]
    assert mixed(*beside_numbers(["a", "b", "-9.0"]), na=["-9"]).levels == {1: ("a", "b")}


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("plus_minus.csv", ("+", "-")),
        ("region_na.csv", ("APAC", "EU", "NA")),
        ("spellings.csv", ("Female", "Male")),
        ("booleans.csv", ("No", "Yes")),
        ("three_plus.csv", ("0", "1", "2", "3+")),
    ],
)
def test_the_samples_have_their_levels_and_no_missing_cell(name, levels):
    table = read_mixed(SAMPLES / name)
    assert table.levels == {1: levels}
    assert table.cells.shape == (60, 2) and not np.isnan(table.cells).any()


@pytest.mark.parametrize(
    ("others", "code", "is_level"),
    [
        (["+", "++", "0"], "-", True),
        (["EMEA", "APAC"], "NA", True),
        (["K", "Cl"], "Na", True),
        (["Present"], "Missing", True),
        (["1", "2", "3"], "none", True),
        (["cat", "dog"], "-", False),
        (["cat", "dog"], "NA", False),
        (["M", "F"], "NA", False),
        (["YES", "NO"], "NA", False),
        (["+", "++"], "?", False),
        (["EU", "US"], "#N/A", False),
    ],
)
def test_a_code_is_a_level_only_among_its_like_and_flags_override(mixed, others, code, is_level):
    lines = beside_numbers([*others, code])
    table = mixed(*lines)
    assert set(column(table, "c")) == {*others, code if is_level else None}
    assert (f"Kept {code!r}" if is_level else f"8 {code!r} in 'c'") in notes(table)
    assert code in column(mixed(*lines, default_na=False), "c")
    assert None in column(mixed(*lines, na=[code]), "c")


@pytest.mark.parametrize(
    ("cells", "level"),
    [
        (["Male", "MALE", "male"], "Male"),
        (["café", unicodedata.normalize("NFD", "café")], "café"),
        (["New York", "New  York", "New\u00a0York"], "New York"),
        (["Gentoo", "Gentoo", "Gentoo.", "Ｇｅｎｔｏｏ"], "Gentoo"),
        (["Ja", "ja"], "Ja"),
        (["TRUE", "true", "true", "yes"], "true"),
    ],
)
def test_spellings_are_one_level_with_a_note_unless_told(mixed, cells, level):
    lines = beside_numbers([*cells, "other"])
    table = mixed(*lines)
    assert set(table.levels[1]) == {level, "other"} and "Merged the spellings" in notes(table)
    assert set(mixed(*lines, merge=False).levels[1]) == {*cells, "other"}


def test_genotypes_keep_their_case(mixed):
    assert mixed(*beside_numbers(["AA", "Aa", "aa"])).levels == {1: ("AA", "Aa", "aa")}


def test_a_scale_with_words_is_categories_but_a_spoilt_measurement_is_refused(mixed):
    scale = ["1", "2", "3", "4", "5", "Don't know"]
    assert mixed(*beside_numbers([*scale, "NA"])).levels == {1: tuple(scale)}
    with pytest.raises(ValueError, match="which is not a number"):
        mixed(*beside_numbers(scale), kind=[("c", "poisson")])
    ages = [*map(str, range(20, 40)), "old"]
    with pytest.raises(ValueError, match=r"'old'.*--na.*--kind c=categorical"):
        mixed(*beside_numbers(ages))
    assert mixed(*beside_numbers(ages), kind=[("c", "categorical")]).levels == {1: tuple(ages)}


def test_names_and_dates_are_left_out_unless_a_family_is_given(mixed):
    rows = [f"p{i},2024-03-{1 + i % 20:02},{i * 1.25}" for i in range(60)]
    table = mixed("who,day,x", *rows)
    assert table.columns == ("x",) and "'who', 'day'" in notes(table)
    assert mixed("who,day,x", *rows, kind=[("day", "categorical")]).columns == ("day", "x")


def test_weights_count_as_repeats_in_telling_categories_from_names(mixed):
    table = mixed("colour,size,n", "red,1,50", "green,2,30", "blue,3+,20", weight="n")
    assert table.levels == {0: ("blue", "green", "red"), 1: ("1", "2", "3+")}


@pytest.mark.parametrize("index", [[70, 31, 55, 12], [0.5, 9.5, 1.5, 7.5], list("aabb")])
def test_the_index_that_pandas_stored_is_left_out(tmp_path, index):
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5, 9.5]}, pd.Index(index, name="patient"))
    frame.to_parquet(tmp_path / "t")
    table = read_mixed(tmp_path / "t")
    assert table.columns == ("x",) and "'patient'" in notes(table)
    assert table.others == {"patient": list(map(str, index))}
    assert read_mixed(tmp_path / "t", columns=["patient"]).columns == ("patient",)


def test_formulas_keep_their_case():
    assert read_mixed(SAMPLES / "formulas.csv").levels == {0: ("CO", "Co", "NO")}


def test_compact_dates_and_postal_codes_are_left_out_by_name():
    path = SAMPLES / "compact_dates.csv"
    table = read_mixed(path, takes_text=False)
    assert table.columns == ("a", "b") and "dates or codes: 'date', 'zip'" in notes(table)
    assert table.others["zip"][0] == "02134"
    assert "02134" in read_mixed(path).levels[0]
    assert read_mixed(path, columns=["date"]).cells[0, 0] == 20240120
    assert read_mixed(path, kind=[("zip", "gaussian")]).cells[0, 0] == 2134


@pytest.mark.parametrize(
    ("name", "cells", "is_fitted"),
    [
        ("c", ["20240120", "19991231", "20240301"], False),
        ("c", ["31012024", "1022024", "15032023"], False),
        ("c", ["20240120093000", "20240121180500", "20240301000000"], False),
        ("c", ["202401", "202312", "202405"], False),
        ("c", ["60637", "01067", "94110"], False),
        ("OrderDate", ["45311", "45400", "45123"], False),
        ("zip code", ["60637", "10027", "94110"], False),
        ("c", ["20240120", "20249999", "18000000"], True),
        ("c", ["0", "10", "05"], True),
        ("date", ["112", "130", "98"], True),
        ("sales to date", ["45311", "45400", "45123"], True),
    ],
)
def test_numbers_that_measure_nothing_are_left_out(mixed, name, cells, is_fitted):
    lines = [f"x,{name}", *beside_numbers(cells)[1:]]
    assert mixed(*lines, takes_text=False).columns == ("x", name)[: 1 + is_fitted]


def test_compact_dates_are_left_out_of_parquet_too(tmp_path):
    pd.read_csv(SAMPLES / "compact_dates.csv").to_parquet(tmp_path / "t")
    table = read_mixed(tmp_path / "t")
    assert table.columns == ("a", "b") and table.others["date"][0] == "20240120"


def test_points_between_semicolons_are_refused_until_the_mark_is_named():
    with pytest.raises(ValueError, match=r"line 2.*50.5 or 50500.*--decimal"):
        read_mixed(SAMPLES / "thousands.csv")
    assert read_mixed(SAMPLES / "thousands.csv", decimal=",").cells[0].tolist() == [50500, 1650]


def test_weights_take_the_decimal_mark_of_the_other_columns(mixed):
    assert mixed("x\tn", "1,5\t2.000", "2,5\t3.000", weight="n").weights.tolist() == [2000, 3000]


def test_cyrillic_is_refused_until_its_encoding_is_named():
    with pytest.raises(ValueError, match=r"line 1 .*--encoding"):
        read_mixed(SAMPLES / "cyrillic.csv")
    table = read_mixed(SAMPLES / "cyrillic.csv", encoding="cp1251")
    assert table.cells.shape == (30, 3) and "Москва" in table.levels[0]


def test_measurements_with_a_unit_are_no_categories_though_they_repeat(mixed):
    table = mixed(*beside_numbers(["1.5 mm", "2.5 mm", "4 mm"]))
    assert table.levels == {} and column(table, "c")[:3] == [1.5, 2.5, 4]
