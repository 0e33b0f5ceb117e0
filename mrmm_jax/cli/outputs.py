"""The files of `mrmm fit --out DIR`."""

import csv
import io
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax._input.tables import Table
from mrmm_jax.backend.files import replacing
from mrmm_jax.cli.report import report
from mrmm_jax.diagnostics.modes import Modes
from mrmm_jax.posterior.partitions.point import LIKELIEST
from mrmm_jax.posterior.posterior import Posterior

LABELS, SUMMARY, REPORT = NAMES = "labels.csv", "summary.json", "report.html"
_OWN_COLUMNS = ("line", "cluster", "probability")
_FORMULA = re.compile(r"(^|; ?)(?=[-=+@])")


def prepare(folder: str | None, saved: str | None, source: str) -> None:
    """Find out before sampling whether what --out and --save name can be written."""
    if folder is not None and Path(folder).is_file():
        raise ValueError(f"--out takes a folder, but {folder} is a file")
    results = [] if folder is None else [Path(folder) / name for name in NAMES]
    if saved is not None and Path(saved).resolve() in [path.resolve() for path in results]:
        raise ValueError(f"{saved} is one of the files of --out. Choose another --save")
    for path in results:
        _make_way(path, source, "--out")
    if saved is not None:
        _make_way(Path(saved), source, "--save")


def _make_way(path: Path, source: str, flag: str) -> None:
    if path.exists() and os.path.exists(source) and path.samefile(source):
        raise ValueError(f"{path} is the input, and would be overwritten. Choose another {flag}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is in the way, and is not a file. Choose another {flag}")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path.parent} is not writable. Choose another {flag}")


def write(
    folder: str, posterior: Posterior, table: Table, modes: Modes | None, result: dict[str, Any]
) -> list[Path]:
    """The report comes last: if a plot fails, the other two are there."""
    summary = json.dumps(result, indent=2, allow_nan=False)
    labels = labels_csv(table, posterior.partition(LIKELIEST), 1 - posterior.uncertainty(LIKELIEST))
    # Excel needs a byte-order mark to read names as UTF-8, but R would make it part of a name.
    _save(Path(folder, LABELS), labels if labels.isascii() else f"\ufeff{labels}")
    _save(Path(folder, SUMMARY), summary + "\n")
    _save(Path(folder, REPORT), report(posterior, modes, result["input"]))
    return [Path(folder, name) for name in NAMES]


def labels_csv(table: Table, labels: np.ndarray, probabilities: np.ndarray) -> str:
    """A row for each of the table's, in its order. Those that were dropped have no cluster."""
    text = io.StringIO()
    names = [f"{name} (input)" if name in _OWN_COLUMNS else name for name in table.columns]
    csv.writer(text, lineterminator="\n").writerow([*_OWN_COLUMNS, *map(_as_text, names)])
    answers = (f"{label},{chance:.4f}" for label, chance in zip(labels, probabilities, strict=True))
    for line, is_used, cells in zip(table.lines, table.complete, table.cells, strict=True):
        values = ",".join(map(repr, cells.tolist())).replace("nan", "")
        text.write(f"{line},{next(answers) if is_used else ','},{values}\n")
    return text.getvalue()


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, and may cut one at a semicolon."""
    return _FORMULA.sub(r"\1'", " ".join(name.split()))


def _save(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))
