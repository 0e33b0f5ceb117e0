"""Reading a file as `mrmm fit --family mixed --missing model` does."""

from pathlib import Path

import numpy as np

from mrmm_jax.cli.tables import Hints, read_table

SAMPLES = Path(__file__).parent / "samples"


def read_mixed(path, **hints):
    return read_table(path, Hints(**{"takes_text": True, "keeps_gaps": True} | hints))


def column(table, name):
    """Its cells in the rows that are used, with None where one is missing."""
    cells = np.asarray(table)[:, table.columns.index(name)]
    return [None if cell != cell else cell for cell in cells.tolist()]


def notes(table):
    return " ".join(table.notes)
