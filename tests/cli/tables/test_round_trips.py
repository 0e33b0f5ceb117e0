"""Random tables with misleading levels, saved in every way, give back every row and level."""

import csv
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrmm_jax._input.levels import ReadingWarning
from mrmm_jax._input.matrix import as_cells
from mrmm_jax.defaults.kinds import column_kinds
from tests.cli.tables.reading import column, read_mixed

SEEDED = settings(max_examples=120, derandomize=True, deadline=None, database=None)
WORDS = ["Total", "Average", "Mean", "sum", "All", "Grand Total", "Max", "Note: late", "none"]
WORDS += ["#1 seed", "# 2", "#top", "#a, b", "Good", "é", "3+", "c0"]
VOCABULARIES = st.one_of(
    st.lists(st.sampled_from(WORDS), min_size=2, max_size=5, unique=True),
    st.sampled_from(
        [
            ["+", "-"],
            ["--", "-", "+", "++", "+++"],
            ["EU", "NA", "APAC"],
            ["0", "1", "2", "3+"],
            ["1", "2", "3", "4", "5", "Don't know"],
            ["none", "1", "2"],
        ]
    ),
)


@st.composite
def tables(draw):
    """Columns by name. Each level comes at least three times, shuffled or in runs."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    rows = draw(st.integers(20, 60))
    columns = []
    for levels in draw(st.lists(VOCABULARIES, min_size=1, max_size=3)):
        codes = np.arange(rows) % len(levels)
        codes = np.sort(codes) if draw(st.booleans()) else rng.permutation(codes)
        columns.append([levels[code] for code in codes])
    for _ in range(draw(st.integers(0 if len(columns) > 1 else 1, 2))):
        columns.append((rng.normal(170, 10, rows).round(1) + 0.25).round(2).tolist())
    return {f"v{at}": cells for at, cells in enumerate(draw(st.permutations(columns)))}


def save(table, path, kind):
    if kind == "xlsx":
        pd.DataFrame(table).to_excel(path.with_suffix(".xlsx"), index=False)
        path.with_suffix(".xlsx").replace(path)
    elif kind == "parquet":
        pl.DataFrame(table).write_parquet(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter=kind)
            writer.writerows([list(table), *zip(*table.values(), strict=True)])


@pytest.mark.parametrize("kind", [",", ";", "\t", "xlsx", "parquet"])
@SEEDED
@given(table=tables())
def test_a_file_gives_back_every_cell(tmp_path_factory, kind, table):
    path = tmp_path_factory.getbasetemp() / "round-trip"
    save(table, path, kind)
    found = read_mixed(path)
    assert {name: column(found, name) for name in found.columns} == table


@SEEDED
@given(tables())
def test_a_frame_is_read_as_its_file_is(tmp_path_factory, table):
    path = tmp_path_factory.getbasetemp() / "round-trip"
    save(table, path, ",")
    from_file = read_mixed(path)
    for frame in (pd.DataFrame(table), pl.DataFrame(table), pa.table(table)):
        cells = as_cells(frame)
        with warnings.catch_warnings(action="error", category=ReadingWarning):
            kinds = column_kinds(cells, "mixed", {}, None)
        assert kinds == column_kinds(from_file.as_cells(), "mixed", {}, None)
        for at, levels in from_file.levels.items():
            assert cells.levels(at) == levels
            assert cells.codes(at, levels).tolist() == from_file.cells[:, at].tolist()
