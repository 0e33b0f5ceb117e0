"""The files of a checkpoint's folder.

    run.npz              what a call of `fit` or `fit_many` asked. A study has none, so it can grow
    NAME-state.npz       some batches' chains, and which files hold their draws
    NAME-draws-ID.npz    one chunk of draws, written once
    rows-NAME.npz        the rows of a study's finished cells

Each file appears whole or not at all, and a state comes after its draws, so a kill loses only the
sweeps since the last write. Arrays of one type are joined, and the header's `index` parts them.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax._text import listed
from mrmm_jax.answers.result import Settings
from mrmm_jax.dataset import make_dataset
from mrmm_jax.defaults.origin import digest_of, origin_of
from mrmm_jax.families.layout import Units
from mrmm_jax.request import Request
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import from_json, to_json

FORMAT = 5
MANIFEST = "run.npz"
_KIND, _ROWS_KIND = "mrmm_jax checkpoint", "mrmm_jax study"

Record = dict[str, Any]  # numbers for a file's header, or arrays for its body


class Saved(NamedTuple):
    """A batch as it was written. The arrays have a leading axis of fits."""

    members: list[Record]  # each fit's `key` and `round`, and its request as `resolved`
    numbers: Record  # that the fits have in common
    arrays: Record
    draws: list[tuple[str | None, Record]]  # each chunk, with the name of its file
    earlier: "Saved | None"


class Source(NamedTuple):
    """Some saved batches, which are read only when they are needed."""

    sweeps_done: dict[str, int]  # by each fit's key
    read: Callable[[], list[Saved]]


class ForeignCheckpoint(ValueError):
    """The folder holds another run."""

    def __init__(self, folder: Path, differences: Sequence[str] = ()) -> None:
        known = f" (it differs in {listed(differences)})" if differences else ""
        super().__init__(
            f"the checkpoint in {folder} belongs to a run with other data, another model or other"
            f" settings{known}: repeat that call exactly, or name another folder"
        )


def write_file(path: Path, header: Record, tree: Record) -> None:
    """Arrays of a dtype are joined, since each entry of a zip takes time."""
    index: dict[str, dict[str, tuple]] = {}
    parts: dict[str, list[np.ndarray]] = {}
    for name, array in archive.flattened(tree).items():
        index.setdefault(array.dtype.str, {})[name] = array.shape
        parts.setdefault(array.dtype.str, []).append(array.ravel())
    joined = {f"part{number}": np.concatenate(part) for number, part in enumerate(parts.values())}
    header = header | {"format": FORMAT, "index": list(index.values())}
    archive.write_archive(path, _KIND, header, joined)


def read_file(path: Path) -> tuple[Record, Record]:
    if not path.exists():
        raise ValueError(f"the checkpoint has lost {path}: name another folder")
    header, joined = archive.read_archive(path, _KIND, FORMAT)
    arrays = {}
    with archive.refusing_damage(path):
        for number, shapes in enumerate(header["index"]):
            ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
            parts = np.split(joined[f"part{number}"], ends[:-1])
            for name, part in zip(shapes, parts, strict=True):
                arrays[name] = part.reshape(shapes[name])
    return header, archive.nested(arrays)


# States and draws.


def write_state(path: Path, batches: Sequence[Saved]) -> None:
    """The files of their draws must be there already."""

    def numbers(saved: Saved) -> Record:
        own = {"members": saved.members, "draws": [name for name, _ in saved.draws]}
        return own | {"numbers": saved.numbers, "earlier": saved.earlier and numbers(saved.earlier)}

    def arrays(saved: Saved) -> Record:
        return saved.arrays | {"earlier": saved.earlier and arrays(saved.earlier)}

    trees = {str(place): arrays(saved) for place, saved in enumerate(batches)}
    write_file(path, {"batches": list(map(numbers, batches))}, trees)


def state_source(path: Path) -> Source:
    def saved(own: Record, arrays: Record) -> Saved:
        names = [Path(name).name for name in own["draws"]]
        draws: Any = [(name, read_file(path.with_name(name))[1]) for name in names]
        earlier = own["earlier"] and saved(own["earlier"], arrays.pop("earlier"))
        return Saved(own["members"], own["numbers"], arrays, draws, earlier)

    def read() -> list[Saved]:
        header, trees = read_file(path)
        return [saved(own, trees[str(place)]) for place, own in enumerate(header["batches"])]

    header = read_file(path)[0]
    with archive.refusing_damage(path):
        members = ((own["numbers"], m) for own in header["batches"] for m in own["members"])
        return Source({member["key"]: own["sweeps_done"] for own, member in members}, read)


def resolved(request: Request) -> Record:
    """What the call came to, with the defaults of its version and its machine."""
    return {
        "model": to_json(request.dataset.model),
        "settings": request.settings._asdict(),
        "units": [array.tolist() for array in request.dataset.units],
    }


def as_resolved(request: Request, member: Record) -> Request:
    if all(member[name] == value for name, value in resolved(request).items()):
        return request
    data, columns, model, *_ = dataset = request.dataset
    if to_json(model) != member["model"]:
        model = from_json(member["model"])
    units = Units(*map(np.array, member["units"]))
    dataset = make_dataset(data, columns, model, dataset.weighted, units)
    return dataclasses.replace(request, dataset=dataset, settings=Settings(**member["settings"]))


# Which call a folder belongs to. `start` holds the chains' ids and states, if those were given.


def write_manifest(folder: Path, requests: Sequence[Request], start: Sequence[np.ndarray]) -> None:
    members = [_asked(request, start) | resolved(request) for request in requests]
    write_file(folder / MANIFEST, {"members": members}, {})


def check_manifest(
    folder: Path, manifest: Record, requests: Sequence[Request], start: Sequence[np.ndarray]
) -> None:
    with archive.refusing_damage(folder / MANIFEST):
        members = manifest["members"]
        differences = ["the number of data sets"] * (len(members) != len(requests))
        for request, member in zip(requests, members, strict=False):
            differences += _differences(request, start, member)
    if differences:
        raise ForeignCheckpoint(folder, list(dict.fromkeys(differences)))


def _asked(request: Request, start: Sequence[np.ndarray]) -> Record:
    """What the call said. It does not change with the version or the machine."""
    data = request.dataset.data
    asked = {
        "the data": digest_of([np.array(data.shape), data]),
        "the starting states": digest_of(start) if start else None,
        "the precision": jax.dtypes.canonicalize_dtype(float).name,
        **request.settings._asdict() | dict.fromkeys(request.left_open),
    }
    return {"asked": asked, "origin": to_json(origin_of(request.dataset.model))}


def _differences(request: Request, start: Sequence[np.ndarray], member: Record) -> list[str]:
    """An option may now be spelled out, and a default model may have come out otherwise."""
    now = json.loads(json.dumps(_asked(request, start)))
    spelled_out = {name: member["settings"].get(name) for name in ("chains", "warmup")}
    differences = [
        name
        for name, then in member["asked"].items()
        if now["asked"][name] != then and now["asked"][name] != spelled_out.get(name, then)
    ]
    is_same_default = member["origin"] is not None and now["origin"] == member["origin"]
    if not is_same_default and to_json(request.dataset.model) != member["model"]:
        differences.append("the model")
    return differences


# A study's rows.


def write_rows(path: Path, rows: dict[str, Record], replaced: Sequence[str] = ()) -> None:
    """By their cells' keys. The rows of the keys that they have `replaced` no longer count."""
    header = {"format": FORMAT, "rows": to_json(rows), "replaced": list(replaced)}
    archive.write_archive(path, _ROWS_KIND, header, {})


def read_rows(folder: Path) -> dict[str, Record]:
    rows: dict[str, Record] = {}
    replaced = set()
    for path in sorted(folder.glob("rows-*.npz")):
        header, _ = archive.read_archive(path, _ROWS_KIND, FORMAT)
        with archive.refusing_damage(path):
            rows |= from_json(header["rows"])
            replaced.update(header.get("replaced", ()))
    return {key: row for key, row in rows.items() if key not in replaced}
