"""A line is skipped only if it differs from the table round it, and then a note says so."""

import cProfile
import pstats

import numpy as np
import openpyxl
import pytest

from mrmm_jax.cli.tables import files, splitting
from tests.cli.tables.reading import SAMPLES, column, notes, read_mixed

X = np.random.default_rng(0).normal(170, 10, 24).round(1)
ROWS = [f"{'ab'[i % 2]},{x}" for i, x in enumerate(X)]


@pytest.mark.parametrize("takes_text", [False, True])
@pytest.mark.parametrize("name", ["average.csv", "hash.csv"])
def test_levels_that_look_like_totals_or_comments_are_data(name, takes_text):
    table = read_mixed(SAMPLES / name, takes_text=takes_text)
    assert table.lines.tolist() == list(range(2, 62))
    assert "Skipped" not in notes(table)


def test_a_table_of_text_loses_its_repeated_header_and_its_total():
    table = read_mixed(SAMPLES / "text_only.csv")
    assert len(table.cells) == 40
    assert table.levels == {0: ("x", "y"), 1: ("u", "v")}
    assert "Skipped 2 lines, each as a total, note or repeated header: line 22, 43" in notes(table)
    assert len(read_mixed(SAMPLES / "text_only.csv", footer=False).cells) == 42


@pytest.mark.parametrize(
    "footer",
    [
        [f"Total,{X.sum():.1f}"],
        [f"Mean,{X.mean():.1f}"],
        [f"Всего,{X.sum():.1f}"],
        [f",{X.sum():.1f}"],
        ["Total,9999"],
        ["", f"Min,{X.min()}", f"Average,{X.mean():.3f}", f"SD,{X.std(ddof=1):.2f}", "n,24"],
        [f"Grand total:,{X.sum():.1f}", "Source: a survey, of sorts"],
        ["-----,-----", f"Sum,{X.sum():.1f}"],
        ["Confidential"],
    ],
    ids=str,
)
def test_a_footer_is_skipped_and_noted(mixed, footer):
    table = mixed("g,x", *ROWS, *footer)
    assert column(table, "x") == X.tolist() and table.levels == {0: ("a", "b")}
    assert "Skipped" in notes(table) and "--no-footer" in notes(table)


@pytest.mark.parametrize("labels", [("Total", "Total"), ("North Total", "South Total")])
def test_totals_of_groups_are_skipped_wherever_they_stand(mixed, labels):
    first = f"{labels[0]},{X[:10].sum():.1f}"
    second = f"{labels[1]},{X[10:].sum():.1f}"
    table = mixed("g,x", *ROWS[:10], first, *ROWS[10:], second, f"Grand Total,{X.sum():.1f}")
    assert column(table, "x") == X.tolist()
    assert column(mixed("g,x", f"All,{X.sum():.1f}", *ROWS), "x") == X.tolist()


@pytest.mark.parametrize("label", ["Total Recall", "Max"])
def test_one_last_row_with_such_a_label_and_an_ordinary_value_is_data(mixed, label):
    table = mixed("g,x", *ROWS, f"{label},181.5")
    assert (column(table, "g")[-1], column(table, "x")[-1]) == (label, 181.5)


@pytest.mark.parametrize("label", ["Total", "Average"])
def test_a_last_row_that_is_called_a_total_but_looks_like_data_is_refused(mixed, label):
    lines = ["g,x", *ROWS, f"{label},181.5"]
    with pytest.raises(ValueError, match=r"line 26 may be the .*--no-footer"):
        mixed(*lines)
    assert column(mixed(*lines, footer=False), "x")[-1] == 181.5


def test_a_total_is_told_from_a_level_of_the_same_table(mixed):
    rows = [f"{'Good' if i < 12 else 'Average'},{x}" for i, x in enumerate(X)]
    assert column(mixed("g,x", *rows, f"Total,{X.sum():.1f}"), "x") == X.tolist()
    kept = mixed("g,x", *rows, f"Total,{X.sum():.1f}", footer=False)
    assert column(kept, "g")[-1] == "Total"


def test_rows_at_either_end_with_a_word_or_a_gap_for_a_number_are_data(mixed):
    rows = [f"{'MF'[i % 2]},{1 + i % 5}" for i in range(30)]
    table = mixed("sex,answer", "M,Don't know", *rows, "F,Refused", "F,")
    assert table.columns == ("sex", "answer")
    assert column(table, "answer")[::31] == ["Don't know", "Refused"] and len(table.cells) == 33


def test_a_table_may_be_sorted_with_its_words_first(mixed):
    rows = ["M,Don't know"] * 20 + [f"F,{1 + i % 5}" for i in range(30)]
    table = mixed("A survey", "sex,answer", *rows)
    assert table.columns == ("sex", "answer") and len(table.cells) == 50


def test_a_row_that_was_struck_out_is_a_comment(mixed):
    named = [f"bird {i},{x}" for i, x in enumerate(X)]
    assert column(mixed("g,x", *named, "#bird 99,150.5"), "x") == X.tolist()
    assert column(mixed("g,x", *ROWS, "#1 seed,150.5"), "g")[-1] == "#1 seed"


def test_a_faulty_row_is_refused_though_its_level_starts_with_a_hash(mixed):
    with pytest.raises(ValueError, match="line 2, column 'x' is 'about 12'"):
        mixed("g,x", "#1 seed,about 12", *ROWS, "#1 seed,1.5", "#1 seed,2.5")


def test_the_count_of_a_table_of_text_needs_no_known_label(mixed):
    assert len(mixed("a,b", *["x,u", "y,v"] * 10, "Всего,20").cells) == 20


def test_signs_and_a_level_named_like_its_column_are_data(mixed):
    assert len(mixed("grade", *["+", "++", "+++", "---"] * 5).cells) == 20
    assert len(mixed("a,b", *["a,b", "a,v", "x,b"] * 9).cells) == 27


@pytest.mark.parametrize(
    "comment", ["# checked", "# checked, twice", "# a,150.5", "#a note, with 1 comma", '# "open']
)
def test_a_comment_is_skipped_and_noted(mixed, comment):
    table = mixed(comment, "g,x", *ROWS[:5], comment, *ROWS[5:])
    assert table.columns == ("g", "x") and column(table, "x") == X.tolist()
    assert "Skipped 2 lines, each as a comment: line 1, 8. See --no-comments" in notes(table)


@pytest.mark.parametrize("cell", ["#{i} seed", "# {i}", "#ff00a{i}", "#a-{i}"])
@pytest.mark.parametrize("header", [["g,x"], ["# by hand", "g,x"], []])
def test_every_row_may_start_with_a_hash(mixed, cell, header):
    table = mixed(*header, *(f"{cell.format(i=i % 3)},{x}" for i, x in enumerate(X)))
    assert table.cells[:, 1].tolist() == X.tolist()
    assert table.levels == {0: tuple(cell.format(i=i) for i in range(3))}


def test_a_hash_in_a_quoted_cell_or_with_the_flag_is_no_comment(mixed):
    assert mixed("s,x", '"one', '# two",1.5', "three,2.5").others == {"s": ["one\n# two", "three"]}
    assert column(mixed("g,x", *ROWS, "# a,150.5", comments=False), "x")[-1] == 150.5
    assert mixed("# of pets,sex", *["few,M", "many,F"] * 5).columns == ("of pets", "sex")


def calls_to_read(path, rows):
    values = np.random.default_rng(0).normal(170, 10, rows).round(1)
    labels = np.repeat(["Good", "Total", "# 1", "Average"], rows // 4)
    path.write_text("g,x\n" + "".join(f"{g},{x}\n" for g, x in zip(labels, values, strict=True)))
    with cProfile.Profile() as profile:
        assert len(read_mixed(path).cells) == rows
    return pstats.Stats(profile).total_calls


def test_the_work_is_linear_in_the_rows(tmp_path):
    assert calls_to_read(tmp_path / "t", 8000) < 4.5 * calls_to_read(tmp_path / "t", 2000)


@pytest.mark.parametrize("cell", ["1.5", "AB"])
def test_a_wide_file_is_refused_from_its_first_lines(mixed, monkeypatch, cell):
    made = []
    row = splitting.Row
    monkeypatch.setattr(splitting, "Row", lambda *parts: made.append(1) or row(*parts))
    lines = [",".join(f"v{i}" for i in range(1100)), *[",".join([cell] * 1100)] * 2000]
    with pytest.raises(ValueError, match=r"1,100 columns.*--columns"):
        mixed(*lines)
    assert len(made) < 300
    assert mixed(*lines[:30], columns=["v1,v2"]).cells.shape == (29, 2)


def test_a_wide_sheet_is_refused_from_its_first_rows(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for _ in range(100):
        book.active.append([1] * 1100)
    book.save(tmp_path / "wide.xlsx")
    seen = []
    monkeypatch.setattr(files, "_as_text", lambda value: seen.append(value) or str(value))
    with pytest.raises(ValueError, match="1,100 columns"):
        read_mixed(tmp_path / "wide.xlsx")
    assert len(seen) <= 40 * 1100
