"""The first and last rows: a header or a total is never fitted, and no row is lost in silence."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

from mrmm_jax.cli.tables import Hints, read_table
from tests.cli.tables.reading import SAMPLES, notes

X = np.random.default_rng(0).normal(60, 8, (30, 3)).round(1)
COUNTS = np.random.default_rng(0).integers(0, 3000, (30, 3))


def lines_of(rows, places=1):
    return [",".join(f"{value:.{places}f}" for value in row) for row in rows]


@pytest.fixture
def read(mixed):
    return lambda *lines, **hints: mixed(*lines, takes_text=False, **hints)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("years.csv", ("2000", "2010", "2020")), ("wavelengths.csv", ("400", "450", "500", "550"))],
)
def test_numbers_that_plainly_name_the_columns_are_the_header(tmp_path, name, columns):
    pd.read_csv(SAMPLES / name, header=None).to_excel(
        tmp_path / "t.xlsx", header=False, index=False
    )
    for path in (SAMPLES / name, tmp_path / "t.xlsx"):
        table = read_table(path, Hints())
        assert table.columns == columns and table.lines.tolist() == list(range(2, 32))
        assert "Took line 1 for the names" in notes(table)
    assert len(read_table(SAMPLES / name, Hints(header=0)).cells) == 31


@pytest.mark.parametrize("title", [[], ["Yields, by year", ""], ["Yields,,"], ["# by hand"]])
def test_years_are_the_header_under_a_title_too(read, title):
    table = read(*title, "2020,2015,2001", *lines_of(X))
    assert table.columns == ("2020", "2015", "2001") and np.array_equal(table.cells, X)


@pytest.mark.parametrize(
    ("first", "rows", "places"),
    [
        ("1041,977,1300", X, 1),
        ("55,70,62", X, 1),
        ("400.5,410.2,433.9", X, 1),
        ("1990,2000,2005", COUNTS, 0),
        ("100,200,300", COUNTS, 0),
        ("2020", X[:, :1], 1),
    ],
)
def test_a_first_row_that_may_be_names_is_refused_and_either_flag_settles_it(
    read, first, rows, places
):
    lines = [first, *lines_of(rows, places)]
    with pytest.raises(ValueError, match=r"line 1 .*--header 1.*--no-header"):
        read(*lines)
    assert np.array_equal(read(*lines, header=1).cells, rows)
    assert np.array_equal(read(*lines, header=0).cells[1:], rows)
    assert np.array_equal(read(",".join("abc"[: rows.shape[1]]), *lines).cells[1:], rows)


@pytest.mark.parametrize("row", ["999.5,-400.1,730.2", "61.0,999.9,58.2", "60.5,60.5,60.5"])
def test_a_row_that_is_merely_extreme_or_near_the_mean_is_data(read, row):
    for lines in ([row, *lines_of(X)], [*lines_of(X), row]):
        table = read(*lines)
        assert len(table.cells) == 31 and table.notes == ()


def test_a_row_of_means_with_no_label_is_left_out():
    table = read_table(SAMPLES / "mean_row.csv", Hints())
    assert len(table.cells) == 30 and "Skipped line 32" in notes(table)
    assert len(read_table(SAMPLES / "mean_row.csv", Hints(footer=False)).cells) == 31


@pytest.mark.parametrize(
    "statistics", [[np.sum], [np.mean, np.std], [np.sum, np.mean, np.min, np.max]], ids=len
)
def test_statistics_that_stand_apart_are_left_out(read, statistics):
    footer = lines_of([statistic(X, axis=0) for statistic in statistics], 3)
    assert np.array_equal(read("a,b,c", *lines_of(X), *footer).cells, X)
    assert np.array_equal(read("a,b,c", footer[0], *lines_of(X)).cells, X)


def test_means_that_look_like_data_are_refused_unless_their_label_is_new(read):
    [means] = lines_of([X.mean(axis=0)])
    with pytest.raises(ValueError, match=r"line 32 may be the mean.*--no-footer"):
        read("a,b,c", *lines_of(X), means)
    assert len(read("a,b,c", *lines_of(X), means, footer=False).cells) == 31
    rows = [f"{'uv'[at % 2]},{line}" for at, line in enumerate(lines_of(X))]
    assert np.array_equal(read("g,a,b,c", *rows, f"Promedio,{means}").cells, X)


def test_means_of_groups_are_left_out(read):
    lines = ["g,a,b,c"]
    for group in np.split(X, 3):
        lines += [f"u,{line}" for line in lines_of(group)]
        lines += [f"Total,{lines_of([group.sum(0)])[0]}", f"Mean,{lines_of([group.mean(0)])[0]}"]
    assert np.array_equal(read(*lines, f"Total,{lines_of([X.sum(0)])[0]}").cells, X)


def test_a_code_that_fills_the_first_and_last_rows_is_refused_until_it_is_named():
    with pytest.raises(ValueError, match=r"line 2, column 'lead' is 'ND'.*--na"):
        read_table(SAMPLES / "not_detected.csv", Hints())
    table = read_table(SAMPLES / "not_detected.csv", Hints(na=["ND"]))
    assert table.columns == ("lead", "zinc") and table.complete.sum() == 30


@pytest.mark.parametrize("row", ["ND,ND,ND", "<0.5,BDL,n.d.", "xx,xx,xx"])
def test_words_in_place_of_numbers_are_neither_names_nor_a_note(read, row):
    rows = lines_of(X)
    edges = [[row, *rows, row], [row, *rows], [*rows, row]]
    for lines in edges[:1] if row.startswith("xx") else edges:
        with pytest.raises(ValueError, match=r"column 'a' is .*--na"):
            read("a,b,c", *lines)


@pytest.mark.parametrize("under", ["Measured in spring", "Spring,,", "cm,(kg),%", "ft,ft,years"])
def test_a_subtitle_or_units_under_the_header_are_skipped(read, under):
    table = read("a,b,c", under, *lines_of(X))
    assert table.columns == ("a", "b", "c") and np.array_equal(table.cells, X)
    assert "Skipped line 2" in notes(table)


def test_two_rows_that_could_be_the_header_are_refused_until_one_is_chosen(read):
    lines = ["age,income", "years,USD", *lines_of(X[:, :2])]
    with pytest.raises(ValueError, match="--header 1 or --header 2"):
        read(*lines)
    for line in (1, 2):
        table = read(*lines, header=line)
        assert ",".join(table.columns) == lines[line - 1] and np.array_equal(table.cells, X[:, :2])
        assert f"Skipped line {3 - line}" in notes(table)


@pytest.mark.parametrize("title", ["Results", "Survey of 2024, part 2", "# by hand, twice"])
def test_a_title_straight_above_the_header_is_no_rival(read, title):
    assert read(title, "a,b", *lines_of(X[:, :2])).columns == ("a", "b")


def test_a_header_may_have_the_name_of_a_level(mixed):
    rows = [f"{'non-' * (i % 2)}smoker,{i % 4}" for i in range(30)]
    table = mixed("smoker,children", *rows)
    assert table.columns == ("smoker", "children") and len(table.cells) == 30


def random_file(rng):
    """The text of a table in an ordinary form, and the numbers of its data."""
    rows = rng.choice([12, 30, 80])
    places = rng.choice([0, 1, 2, 4], rng.integers(2, 6))
    x = rng.normal(rng.choice([0, 50, 900], len(places)), 20, (rows, len(places)))
    names = rng.choice(["words", "none", "years", "wavelengths"])
    edge = rng.choice([0, -1])
    oddity = rng.choice(["none", "extreme", "near the mean"])
    if oddity != "none":
        shift = rng.normal(0, 300 if oddity == "extreme" else 2, len(places))
        x[edge] = np.delete(x, edge, axis=0).mean(axis=0) + shift
    x = np.column_stack([column.round(own) for column, own in zip(x.T, places, strict=True)])
    delimiter, decimal = rng.choice([",.", ";,", "\t.", "\t,", "|.", " ."])
    cells = [[f"{value:.{own}f}" for value, own in zip(row, places, strict=True)] for row in x]
    labels = list(rng.choice(["red", "dark blue"], rows))
    if rng.random() < 0.3:
        label, statistic = [("Total", np.sum), ("Promedio", np.mean)][rng.integers(2)]
        cells.append([f"{value:.5f}" for value in statistic(x, axis=0)])
        labels.append(label)
    cells = [[cell.replace(".", decimal) for cell in row] for row in cells]
    steps = np.cumsum(rng.integers(1, 12, len(places)))
    if names != "none":
        header = {"years": 1960 + steps, "wavelengths": 1500 + 10 * steps}.get(names)
        cells.insert(0, [f"v{step}" for step in steps] if header is None else header.tolist())
        labels.insert(0, "colour")
    if rng.random() < 0.5:
        cells = [[label, *row] for label, row in zip(labels, cells, strict=True)]
    text = io.StringIO()
    text.write(rng.choice(["", "", "Some results\n\n", "# made in 2024, by hand\n"]))
    csv.writer(text, delimiter=delimiter).writerows(cells)
    text.write(rng.choice(["", "", "\nSource: a survey\n"]))
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), x


def test_a_random_table_is_read_exactly_or_refused_with_its_line_and_a_flag(tmp_path):
    refusals = 0
    for seed in range(600):
        content, x = random_file(np.random.default_rng(seed))
        (tmp_path / "t").write_bytes(content)
        try:
            table = read_table(tmp_path / "t", Hints())
        except ValueError as error:
            assert re.search(r"line \d+\b.* --\w+", str(error)), seed
            refusals += 1
        else:
            assert np.array_equal(table.cells, x), seed
    assert refusals < 0.25 * 600
