import csv
import gzip
import io
import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrmm_jax as mrmm
from mrmm_jax._input.levels import counts_rows
from mrmm_jax.cli.tables import Hints, read_table, table
from mrmm_jax.cli.tables.splitting import NONE, SPACES

X = [1234.5, -0.25, 3.0, 17.125, 8.5, 2.75]
Y = [2.5, 40.0, -1250000.75, 0.5, 6.25, 9.5]
XY = np.column_stack([X, Y])
FRAME = pd.DataFrame({"x": X, "y": Y})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Hints(**hints))

    return read


def written(row, header="x,y"):
    rows = [row.format(x=x, y=y, i=i) for i, (x, y) in enumerate(zip(X, Y, strict=True), 1)]
    return "\n".join([header, *rows]) + "\n"


def european(text):
    return text.translate(str.maketrans(".,", ",."))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "semicolons": written("{x};{y}", "x;y"),
    "tabs": written("{x}\t{y}", "x\ty"),
    "aligned with tabs": written("{x}\t{y}", "x\ty").replace("\n3.0\t", "\n3.0\t\t"),
    "bars": written("{x}|{y}", "x|y"),
    "aligned with spaces": written("{x:12} {y:14}", "   x    y"),
    "space after commas": written("{x:.3f}, {y:.3f}", "x, y"),
    "tab after commas": written("{x},\t{y}", "x,\ty"),
    "Markdown": written("| {x} | {y} |", "| x | y |\n|---|--:|"),
    "trailing delimiter": written("{x},{y},"),
    "decimal commas": european(written("{x};{y}", "x;y")),
    "decimal commas and spaces": european(written("{x} {y}", "x y")),
    "quoted decimal commas": european(written('"{x}"."{y}"', "x.y")),
    "thousands commas": written('"{x:,}","{y:,}"'),
    "thousands points": european(written("{x:,};{y:,}", "x;y")),
    "thousands spaces": written("{x:,};{y:,}", "x;y").replace(",", "\u202f"),
    "thousands apostrophes": written("{x:,};{y:,}", "x;y").replace(",", "'"),
    "exponents": written("{x:.9E},{y:+.9e}"),
    "typographic minus": CLEAN.replace("-", "−"),
    "accounting": written("${x},{y} €").replace("$-0.25", "($0.25)"),
    "kept as text": written('"=""{x}""",\'{y}'),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "Excel's first line": "sep=;\n" + written("{x};{y}", "x;y"),
    "titles": f"Survey of 2024, part 2\nSites: 6\n\n{CLEAN}",
    "padded title": f"Survey,\n,\n{CLEAN},\n,\n",
    "units": written("{x},{y}", "x,y\ncm,(kg)"),
    "comments": "# made in 2024, by 3 of us\n" + CLEAN.replace("\n3.0", "\n# 1,2\n3.0"),
    "savetxt": saved(lambda file: np.savetxt(file, XY, header="x y")),
    "notes below": f"{CLEAN}\nSource: a survey, of sorts\n",
    "total below": written("s{i},{x},{y}", "site,x,y") + "Total,1265.625,-1249942\n",
    "header repeated": CLEAN.replace("\n3.0", "\nx,y\n3.0"),
    "pandas' index": FRAME.set_axis([9, 4, 4, 1, 7, 0]).to_csv(),
    "pandas' printout": FRAME.to_string(),
    "R's write.csv": written('"{i}",{x},{y}', '"","x","y"'),
    "R's write.table": written('"{i}" {x} {y}', '"x" "y"'),
    "numbered rows": written("{i},{x},{y}", "sample,x,y"),
    "text and dates": written('2024-01-0{i},{x},"a; b,\nc {i}",{y}', "day,x,remark,y"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(cover=[["Survey"]], data=[["Title"], [], ["x", "y"], *XY.tolist()]),
    "Parquet from pandas": saved(FRAME.assign(s="a").set_axis([9, 4, 4, 1, 7, 0]).to_parquet),
    "Parquet from polars": saved(pl.DataFrame({"x": X, "y": Y}).write_parquet),
    "npy with names": saved(lambda file: np.save(file, FRAME.to_records(index=False))),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_each_way_of_saving_gives_the_clean_table(read, name):
    found = read(SAME_AS_CLEAN[name])
    assert found.columns == ("x", "y")
    np.testing.assert_array_equal(found.cells, XY)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.removeprefix("x,y\n"),
        CLEAN.replace("x,y", "A title"),
        european(written("{x} {y}", "")),
        pd.DataFrame(XY).to_csv(),
        pd.DataFrame(XY).to_csv(index=False),
        saved(lambda file: np.save(file, np.asfortranarray(XY))),
    ],
)
def test_without_names_no_row_is_lost_or_gained(read, content):
    np.testing.assert_array_equal(read(content).cells, XY)


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("length in cm\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("v\n2\n1,5\n3,5\n", {}, [[2], [1.5], [3.5]]),
        ("0,00 0,00\n1,00 100,00\n", {}, [[0, 0], [1, 100]]),
        ("1,05\n2,25\n", {}, [[1.05], [2.25]]),
        ("1,5\n2\n3,5\n", {}, [[1.5], [2], [3.5]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1,5\n2,-25\n3,4\n", {}, [[1, 5], [2, -25], [3, 4]]),
        ("1, 5\n2, 25\n", {}, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("length, cm\n1.5\n2.25\n", {}, [[1.5], [2.25]]),
        ("v\n9 172\n10 227\n", {}, [[9172], [10227]]),
        ("v\n9 172\n10 227\n", {"delimiter": NONE}, [[9172], [10227]]),
        ("a b\n9 172\n10 227\n", {}, [[9, 172], [10, 227]]),
        ("9 172\n10 227\n", {"delimiter": SPACES}, [[9, 172], [10, 227]]),
        ("v\n9,172\n10,227\n", {"decimal": "."}, [[9172], [10227]]),
        ("v\n9,172\n1,010,227\n", {}, [[9172], [1010227]]),
        ("a;b\n1.200;2,5\n950;3\n", {}, [[1200, 2.5], [950, 3]]),
        ("a;b\n3.600;1.800\n1.800;3.333\n", {"decimal": "."}, [[3.6, 1.8], [1.8, 3.333]]),
        ("a\tb\n3.600\t79\n3.333\t54\n", {}, [[3.6, 79], [3.333, 54]]),
        ("a\tb\n50.500\t79\n1.650\t54\n", {"decimal": ","}, [[50500, 79], [1650, 54]]),
        ("a;b\n3,600;1,800\n1,800;3,333\n", {}, [[3.6, 1.8], [1.8, 3.333]]),
        ("name,v\nSite 12,15\nSite 13,16\n", {}, [[15], [16]]),
        ("name,2019,2020,2021\na,5,7,6\nb,6,8,1\n", {}, [[5, 7, 6], [6, 8, 1]]),
        ("a,b\nTRUE,FALSE\nFALSE,FALSE\n", {}, [[1, 0], [0, 0]]),
        ("Year,2024\nname,v\na,1.5\nb,2.5\n", {"header": 2}, [[1.5], [2.5]]),
        ("x\n1.5\n-999\n2.5\n", {"na": ["-999"]}, [[1.5], [2.5]]),
        ("a,b,c\n1,2,3\n4,5,6\n", {"columns": ["c,1"]}, [[3, 1], [6, 4]]),
        ('"a,b",c\n1,2\n4,5\n', {"columns": ["a,b"]}, [[1], [4]]),
        ("id,x\n7,1.5\n9,2.5\n", {}, [[1.5], [2.5]]),
        ("id,x\n7,1.5\n9,2.5\n", {"columns": ["id"]}, [[7], [9]]),
        ("x\n" + "1.5\n" * 12 + "18\n", {}, [[1.5]] * 12),
        ("4.5", {}, [[4.5]]),
        (workbook(a=[["v"], [1.234], [950], [1.2]]), {}, [[1.234], [950], [1.2]]),
        (workbook(a=[[1.5]] * 3, b=[[2.5]] * 3), {"sheet": "b"}, [[2.5]] * 3),
    ],
)
def test_evidence_or_a_flag_settles_a_doubt(read, content, hints, expected):
    assert np.asarray(read(content, **hints)).tolist() == expected


def npy_claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(lambda file: np.lib.format.write_array_header_1_0(file, header))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,25\n", "line 1 is '1,5'.*--delimiter"),
        ("length, cm\n1,5\n2,25\n", "line 2 is '1,5'.*--delimiter"),
        ("9 172\n10 227\n", "--delimiter space"),
        ("v\n9,172\n10,227\n", "could be 9172 or 9.172.*--decimal"),
        ("v\n950\n1.200\n", "line 3.*--decimal"),
        ("a;b\n9.172;7\n10.227;9\n", "--decimal"),
        ("a;b\n3.600;1.800\n1.800;3.333\n", "line 2.*could be 3.6 or 3600.*--decimal"),
        ("a\tb\n50.500\t1.650\n48.250\t2.100\n", "line 2.*could be 50.5 or 50500.*--decimal"),
        ("a;b\n1.5;1\n2,5;7\n", "line 3, column 'a'.*decimal mark"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "2 names.*4 cells"),
        ("x,y\n1.5,2.5\n3,5,4.5\n5.5,6.5\n", "line 3 has 3 cell"),
        ("x y\n1.5 2.5\n4.5\n5.5 6.5\n", "line 3 has 1 cell"),
        ("town x\nNew York 1.5\nRome 2.5\nOslo 3.5\n", "line 2 has 3 cell"),
        ("town x\nRome 2.5\nOslo 3.5\nNew York 1.5\n", "line 4 has 3 cell"),
        ("x\n1.5\noops\n2.5\n", "line 3, column 'x' is 'oops'.*--na"),
        ("x\nabout 12\n1.5\n2.5\n", "line 2, column 'x' is 'about 12'"),
        ("x,y\n1.5,2.5\n3.5,4.5\n5.5,oops\n", "line 4, column 'y'"),
        ("oops,2.5\n3.5,4.5\n5.5,6.5\n", "line 1 is 'oops.*--header 1"),
        ("x\n1.5\n-inf\n", "line 3, column 'x' is infinite"),
        ("x\n50%\n0.25\n", "line 3.*others are in %"),
        ('x,s\n1.5,a\n2.5,"b\n3.5,c\n', "line 3 opens a quote"),
        ("x,y\n1.5,NA\nNA,2.5\n", "every row has a missing value"),
        ("a,b\nc,d\n", "no column holds numbers"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        (",".join(["1.5"] * 1500), "1,500 columns.*transpose"),
        (bytes(range(256)), "not a text table"),
        (
            b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16) + b">\0\3\0\xfe\xff",
            "an old or encrypted Excel",
        ),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be read as gzip"),
        (SAME_AS_CLEAN["xlsx"][:-99], "cannot be read as xlsx"),
        (SAME_AS_CLEAN["Parquet from polars"][:-9], "cannot be read as Parquet"),
        (workbook(a=[[1.5]] * 3, b=[[2.5]] * 3), "--sheet"),
        (saved(lambda file: np.save(file, np.zeros((2, 2, 2)))), r"\(2, 2, 2\)"),
        (saved(lambda file: np.save(file, np.array([{}]))), "npy: Object arrays"),
        (saved(lambda file: np.savez(file, XY)), "not an xlsx"),
        (npy_claiming((10**12, 2)), "more than 8,000,000 rows"),
        (npy_claiming((10**6, 2)), "cannot be read as npy"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_doubtful_or_bad_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "null", "#N/A", "?", "-", "."])
def test_rows_with_a_missing_value_are_dropped_counted_and_keep_their_place(read, spelling):
    found = read(f"x,y\n{spelling},1.5\n2.5,3.5\n\n4.5,{spelling}\n6.5,7.5\n{spelling},0.5\n")
    assert np.asarray(found).tolist() == [[2.5, 3.5], [6.5, 7.5]]
    assert found.lines.tolist() == [2, 3, 5, 6, 7]
    assert found.complete.tolist() == [False, True, False, True, False]
    assert "Dropped 3 rows" in found.notes[-1]


def test_whatever_is_skipped_or_assumed_is_noted(read):
    notes = " ".join(read("Titel\n# 1\n;Höhe;Ort\n1;1,5;a\n2;2,5;b\n".encode("cp1252")).notes)
    for expected in (
        "Windows-1252",
        "line 1, as a title",
        "line 2, as a comment",
        "decimal mark",
        "'Ort'",
        "'column 1'",
    ):
        assert expected in notes


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (("Höhe (m)", "Preis €"), "cp1252"),
        (("température", "durée"), "cp1252"),
        *((("x−y", "≥5 ✅"), name) for name in ("utf-8", "utf-16", "utf-16-le", "utf-32")),
        *((("Δt", "身長"), name) for name in ("utf-8", "utf-16-le", "utf-16-be")),
        *((names, "utf-8") for names in [("x²", "½"), ("€", "£"), ("±", "×"), ("ÀÉ", "ÖÜ")]),
    ],
)
def test_names_survive_their_encoding(read, names, encoding):
    assert read(written("{x},{y}", ",".join(names)).encode(encoding)).columns == names


@pytest.mark.parametrize(
    ("names", "encoding"), [(("Возраст", "Доход"), "cp1251"), (("身長", "体重"), "shift_jis")]
)
def test_another_script_is_refused_until_its_encoding_is_named(read, names, encoding):
    content = written("{x},{y}", ",".join(names)).encode(encoding)
    with pytest.raises(ValueError, match=r"line 1 .*--encoding"):
        read(content)
    assert read(content, encoding=encoding).columns == names


def test_a_short_file_in_a_code_page_is_not_taken_for_utf_16(read):
    with pytest.raises(ValueError, match=r"line 1 .*--encoding"):
        read("身長,体重\n0.0,0\n1.5,1\n".encode("shift_jis"))


def test_an_unknown_column_is_refused_with_the_known_ones(read):
    with pytest.raises(ValueError, match=r"no column 'z'.*'x', 'y'"):
        read(CLEAN, columns=["x,z"])


def test_a_name_that_comes_again_is_numbered(read):
    assert read(written("{x},{y}", "x,x")).columns == ("x", "x (2)")


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 5)
    with pytest.raises(ValueError, match="more than 5 rows"):
        read(CLEAN)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"mrmm-jax\[excel\]"):
        read(SAME_AS_CLEAN["xlsx"])


@st.composite
def saved_tables(draw):
    """A file's bytes, and the numbers that were written to it."""
    width, places = draw(st.integers(1, 4)), draw(st.integers(0, 4))
    cell = st.integers(-(10**8), 10**8).map(lambda whole: round(whole / 10**places, places))
    values = draw(st.lists(st.lists(cell, min_size=width, max_size=width), min_size=2, max_size=8))
    delimiter = draw(st.sampled_from(",;\t |"))
    decimal, grouping = draw(st.sampled_from([(".", ""), (",", ""), (".", ","), (",", ".")]))
    marks = str.maketrans({".": decimal, ",": grouping})
    rows = [[f"{value:,.{places}f}".translate(marks) for value in row] for row in values]
    has_header = draw(st.booleans())
    rows = [[f"durée{column}" for column in range(width)]] * has_header + rows
    if draw(st.booleans()):
        rows = [[*row, "kind"[: 1 + index % 4]] for index, row in enumerate(rows)]
    if has_header and draw(st.booleans()):
        rows = [[str(index or ""), *row] for index, row in enumerate(rows)]
        rows[0] = rows[0][delimiter == " " :]
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text.write(draw(st.sampled_from(["", end, f"Some results{end}{end}"])) * has_header)
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    flags = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    flags |= {} if has_header else {"header": 0}
    return text.getvalue().encode(encoding), values, places, flags


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(saved_tables())
def test_the_reader_returns_what_was_written(tmp_path_factory, case):
    content, values, places, flags = case
    path = tmp_path_factory.getbasetemp() / "written"
    path.write_bytes(content)
    told = read_table(path, Hints(**flags))
    try:
        found = read_table(path, Hints())
    except ValueError as error:
        assert re.search(r"line \d.*--(decimal|delimiter|header|encoding)", str(error))
        found = told
    is_assumed = any("If it is thousands" in note for note in found.notes)
    # 1.234 with nothing to tell is read as a decimal, and the notes say so.
    # A column that counts 0, 1, 2, 3, 4 is an index, and the notes say so.
    counting = [len(values) >= 5 and counts_rows(column) for column in np.transpose(values)]
    if not any(counting):
        assert told.cells.tolist() == values
        assert found.cells.tolist() == values or (is_assumed and places == 0)


@pytest.mark.parametrize("row", ["{x} mm,{y} kg/m²", "{x}mm,{y}", "{x} apples,{y} °C"])
def test_a_unit_that_a_whole_column_has_is_read_and_noted(read, row):
    found = read(written(row) + "NA,NA\n")
    assert np.array_equal(found, XY) and found.columns == ("x", "y")
    assert any(note.startswith("Read 'x' in") for note in found.notes)


@pytest.mark.parametrize(
    "text",
    [
        written("{x} mm,{y}").replace("3.0 mm", "3.0 cm"),
        written("{x} mm,{y}").replace("3.0 mm", "unknown"),
        written("{i}A,{y}"),
    ],
)
def test_mixed_units_and_codes_stay_text(read, text):
    found = read(text)
    assert found.columns == ("y",) and list(found.others) == ["x"]


def test_unused_columns_are_kept_as_they_were_written(read, tmp_path):
    found = read(written("00{i},bird {i},{x},{y} mm", "id,name,x,y"), columns=["x"])
    assert [cells[0] for cells in found.others.values()] == ["001", "bird 1", "2.5 mm"]
    FRAME.assign(name=["a", None, *"cdef"]).to_parquet(tmp_path / "frame")
    assert read_table(tmp_path / "frame", Hints()).others == {"name": ["a", "", *"cdef"]}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(pl.Date, "date"), (pl.Datetime, "datetime"), (pl.Duration, "timedelta"), (pl.Time, "time")],
)
def test_a_polars_column_of_times_is_refused_by_name(kind, name):
    frame = pl.DataFrame({"x": X, "when": pl.Series(range(6)).cast(kind)})
    for fit in (mrmm.fit, mrmm.MaternMixture().fit):
        for x in (frame, frame["when"]):
            with pytest.raises(ValueError, match=f"column 'when' is of type {name},"):
                fit(x)


def test_parquet_keeps_its_gaps_in_whole_numbers_and_truth_values(read):
    frame = pl.DataFrame({"n": [4, None, 7], "t": [True, False, None]})
    found = read(saved(frame.write_parquet), columns=["n,t"])
    np.testing.assert_array_equal(found.cells, [[4, 1], [np.nan, 0], [7, np.nan]])


def test_units_hide_neither_a_decimal_comma_nor_a_lone_column(read):
    assert np.array_equal(read(european(written("{x} mm;{y} g", "x;y"))), XY)
    assert np.array_equal(read(written("{x} mm", "x")), XY[:, :1])


def test_an_index_with_a_gap_is_still_an_index(read):
    text = written("{i},{x},{y}", "id,x,y").replace("\n3,", "\n,")
    assert np.array_equal(read(text), XY)
