"""The command's files, without a fit."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax import report
from mrmm_jax.cli import outputs
from mrmm_jax.cli.tables import Hints, Table, read_table
from tests.cli.tables.reading import SAMPLES
from tests.posterior.test_tables import written


def test_unused_columns_are_carried_over_and_stay_text():
    others = {"cluster": ["=1+1", "a,nan"], "depth": ["-2.5", "-A1"]}
    table = Table(np.array([[1.5], [np.nan]]), ("x",), np.array([2, 3]), (), others)
    assert list(csv.reader(outputs.labels_csv(table, [0], [0.5]).splitlines())) == [
        ["line", "cluster", "probability", "x", "cluster (input)", "depth"],
        ["2", "0", "0.5000", "1.5", "'=1+1", "-2.5"],
        ["3", "", "", "", "a,nan", "'-A1"],
    ]


def locked(*arguments, **options):
    raise PermissionError(13, "Permission denied")


def test_a_file_that_another_program_holds_is_refused_before_sampling(tmp_path, monkeypatch):
    (tmp_path / "labels.csv").write_text("earlier")
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="Close any program"):
        patch.setattr(Path, "open", locked)
        outputs.prepare(str(tmp_path), None, "data.csv")
    outputs.prepare(str(tmp_path), None, "data.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_file_that_is_locked_later_is_written_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    wanted = tmp_path / "labels.csv"
    with pytest.warns(UserWarning, match="could not be written .Permission denied., so it is in"):
        spare = outputs.written_somewhere(
            wanted, lambda path: locked() if path == wanted else path.write_text("result")
        )
    assert spare.read_text() == "result" and not wanted.exists()


def test_a_table_with_no_complete_row_gets_a_report_with_its_plots():
    x = read_table(SAMPLES / "no_complete_row.csv", Hints(keeps_gaps=True))
    model = mrmm.Model(mrmm.Gaussian(0.0, 100.0, 4.0, 1.0), missing="model")
    posterior = written(x, model, [[0.0, 0.0], [8.0, 8.0]], [np.eye(2)] * 2, [0.5, 0.5])
    page = report.page(posterior, None, "x.csv", x.notes)
    assert "in pairs of columns" in page and page.count("<img") == 5
