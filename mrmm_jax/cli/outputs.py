"""The files of `mrmm fit --out DIR`."""

import contextlib
import csv
import importlib
import io
import itertools
import json
import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax.answers.partitions.point import LIKELIEST
from mrmm_jax.backend.files import replacing
from mrmm_jax.cli.tables import Table
from mrmm_jax.diagnostics.modes import Modes
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.report import page

LABELS, SUMMARY, REPORT = NAMES = "labels.csv", "summary.json", "report.html"
_OWN_COLUMNS = ("line", "cluster", "probability")
_NEGATIVE = re.compile(r"-[\d.]+(e-?\d+)?")
_FORMULA = re.compile(r"(^|; ?)(?=[-=+@])")


def prepare(folder: str | None, saved: str | None, source: str) -> None:
    """Find out before sampling whether what --out and --save name can be written."""
    if folder is not None and Path(folder).is_file():
        raise ValueError(f"--out takes a folder, but {folder} is a file")
    results = [] if folder is None else [Path(folder) / name for name in NAMES]
    if saved is not None and Path(saved).resolve() in [path.resolve() for path in results]:
        raise ValueError(f"{saved} is one of the files of --out. Choose another --save")
    for path in results:
        make_way(path, source, "--out")
    if saved is not None:
        make_way(Path(saved), source, "--save")


def make_way(path: Path, source: str, flag: str) -> None:
    if path.exists() and os.path.exists(source) and path.samefile(source):
        raise ValueError(f"{path} is the input, and would be overwritten. Choose another {flag}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is in the way, and is not a file. Choose another {flag}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:  # by trying, since permissions do not show a lock, a quota or a read-only disk
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"{path.parent} is not writable. Choose another {flag}") from error
    try:
        if path.exists():
            path.open("r+b").close()
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written. Close any program that holds it, or choose another {flag}"
        ) from error


def written_somewhere(path: Path, save: Callable[[Path], None]) -> Path:
    """If the place has become unfit since `prepare`, the file goes to a new temporary folder."""
    try:
        save(path)
    except OSError as error:
        spare = Path(tempfile.mkdtemp(prefix="mrmm-"), path.name)
        save(spare)
        message = f"{path} could not be written ({error.strerror or error}), so it is in {spare}"
        warnings.warn(message, stacklevel=2)
        return spare
    return path


def write(
    folder: str, posterior: Posterior, table: Table, modes: Modes | None, result: dict[str, Any]
) -> list[Path]:
    """The report comes last: if a plot fails, the other two are there."""
    summary, source = json.dumps(result, indent=2, allow_nan=False), result["input"]
    labels = labels_csv(table, posterior.partition(LIKELIEST), 1 - posterior.uncertainty(LIKELIEST))
    # Excel needs a byte-order mark to read names as UTF-8, but R would make it part of a name.
    return [
        _save(Path(folder, LABELS), labels if labels.isascii() else f"\ufeff{labels}"),
        _save(Path(folder, SUMMARY), summary + "\n"),
        write_report(Path(folder, REPORT), posterior, modes, source["file"], source["notes"]),
    ]


def write_report(
    path: Path, posterior: Posterior, modes: Modes | None, source: str, notes: Sequence[str]
) -> Path:
    with contextlib.suppress(ImportError):  # the report itself says so
        importlib.import_module("matplotlib").use("agg")  # which needs no display
    return _save(path, page(posterior, modes, f"Clusters in {Path(source).name}", notes))


def labels_csv(table: Table, labels: np.ndarray, probabilities: np.ndarray) -> str:
    """A row for each of the table's, in its order. Those that were dropped have no cluster."""

    def shown_cell(column: int, value: float) -> str:
        if math.isnan(value):
            return ""
        return _as_text(table.levels[column][int(value)]) if column in table.levels else repr(value)

    text = io.StringIO()
    writer, names = csv.writer(text, lineterminator="\n"), (*table.columns, *table.others)
    shown = (f"{name} (input)" if name in _OWN_COLUMNS else name for name in names)
    writer.writerow([*_OWN_COLUMNS, *map(_as_text, shown)])
    answers = ((label, f"{p:.4f}") for label, p in zip(labels, probabilities, strict=True))
    rows = zip(table.lines, table.complete, table.cells, *table.others.values(), strict=True)
    for line, is_used, cells, *others in rows:
        values = map(shown_cell, itertools.count(), cells.tolist())
        answer = next(answers) if is_used else ("", "")
        writer.writerow([line, *answer, *values, *map(_as_text, others)])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, and may cut one at a semicolon."""
    return cell if _NEGATIVE.fullmatch(cell) else _FORMULA.sub(r"\1'", " ".join(cell.split()))


def _save(path: Path, text: str) -> Path:
    def save(place: Path) -> None:
        with replacing(place) as file:
            file.write(text.encode(errors="backslashreplace"))

    return written_somewhere(path, save)
