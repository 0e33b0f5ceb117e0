"""A study's checkpoint. It knows a cell by all that decides its row, so a study can grow."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from mrmm_jax._numerics.frozen import Frozen, is_ours
from mrmm_jax.request import Request
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.storage import checkpoints
from mrmm_jax.storage.migrations.rows import measure_as_keyed
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.cells import Cell, Row, described, digest
from mrmm_jax.studies.hashing import code_digest
from mrmm_jax.studies.tasks import Made, Task


def resumed(whole: Task, folder: Checkpoint) -> tuple[Task, dict[str, Row]]:
    """The study with keys that outlast it, and the rows that the folder has by those keys."""
    rows = checkpoints.read_rows(folder.folder)
    keys = list(_keys(whole))
    cells = [cell._replace(key=key) for cell, (key, _) in zip(whole.cells, keys, strict=True)]
    if replaced := {key: former for key, former in keys if former and former in rows}:
        migrated = {key: rows[former] for key, former in replaced.items()}
        keep(folder, migrated, list(replaced.values()))
        rows |= migrated
    if (folder.folder / checkpoints.MANIFEST).exists():
        try:
            folder.adopt(list(_as_one_call(cells)))
        except checkpoints.ForeignCheckpoint:
            if not rows:  # or else it was this study's, which has since grown
                raise
    return whole._replace(cells=cells), rows


def keep(folder: Checkpoint, rows: dict[str, Row], replaced: Sequence[str] = ()) -> bool:
    path = folder.folder / f"rows-{digest(*rows)[:16]}.npz"
    return folder.attempt(lambda: checkpoints.write_rows(path, rows, replaced))


def _keys(whole: Task) -> Iterator[tuple[str, str | None]]:
    """Each cell's key, and the one that it had in format 3 if that proves as much."""
    of_measure, formerly = code_digest(whole.measure), measure_as_keyed(whole.measure)
    of_rival = functools.cache(lambda method: code_digest(method.rival))
    of_classes: dict[Any, str] = {}
    for cell in whole.cells:
        if cell.error is not None or cell.method.rival is not None:
            yield digest(*cell.identity, cell.dataset.digests, of_rival(cell.method)), None
            continue
        parts = cell.model or cell.method.setting.choices
        if (structure := jax.tree.structure(parts)) not in of_classes:
            to_json(parts)  # it refuses a model that no digest would show in full
            of_classes[structure] = code_digest(_users_classes(structure))
        common = *cell.identity, cell.dataset.digests, cell.method.asked, whole.is_double
        if whole.measure is None:
            yield digest(*common, None, of_classes[structure]), digest(*common, None)
        else:  # its columns may depend on the cell's name and choices, as well as on its code
            told = repr(cell.dataset.name), described(cell.choices)
            former = formerly and digest(*common, (formerly, *told))
            yield digest(*common, (of_measure, *told), of_classes[structure]), former


def _users_classes(structure: Any) -> list[type]:
    kind = (structure.node_data() or (object,))[0]
    own = [kind] if issubclass(kind, Frozen) and not is_ours(kind) else []
    return own + [each for child in structure.children() for each in _users_classes(child)]


def _as_one_call(cells: list[Cell]) -> Iterator[Request]:
    """As `fit_many` would ask for them, in order and with one seed."""
    for stream, cell in enumerate(cells):
        if cell.error is None and cell.method.rival is None:
            with contextlib.suppress(ValueError):
                request = Made(cell.dataset).waiting(cell).request
                settings = request.settings._replace(seed=cell.method.options.seed, stream=stream)
                yield dataclasses.replace(request, settings=settings)
