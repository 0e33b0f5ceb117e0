"""The checkpoints of runs in formats 1, 3 and 4, read as today's. Their files are never changed.

They have the files B-state.npz and B-chunk-N.npz for each batch B, with a record for each fit.
Format 1 has only a digest of the data, models and settings. So it is recognised by computing that
again, under each set of default priors that it may have had.
"""

import dataclasses
import functools
import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mrmm_jax._input.checks import MAX_ROWS
from mrmm_jax._numerics.arrays import taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.jump_proposal import fit_jump_proposal
from mrmm_jax.answers.result import Draws, join_chunks
from mrmm_jax.request import Request
from mrmm_jax.sampler.capacity import slots_for
from mrmm_jax.sampler.state import MoveSchedule
from mrmm_jax.storage import archive, checkpoints
from mrmm_jax.storage.checkpoints import (
    MANIFEST,
    ForeignCheckpoint,
    Record,
    Saved,
    Source,
    read_file,
)
from mrmm_jax.storage.migrations.priors import under_each_default
from mrmm_jax.storage.model_json import to_json

_PILOT = "pilot"  # in format 1, the folder of the first round of a run of fixed length with jumps

Member = tuple[Request, Record]  # with its model, settings and units as they were resolved
Fit = tuple[Record, Record, list[Record]]  # numbers, arrays and chunks of draws, as they were


def earlier_sources(
    folder: Path, requests: Sequence[Request], start: Sequence[np.ndarray]
) -> list[Source] | None:
    """None if no earlier version has claimed the folder. Another call's is refused."""
    has_pilot = (folder / _PILOT / MANIFEST).exists()
    path = folder / _PILOT / MANIFEST if has_pilot else folder / MANIFEST
    if not path.exists() and not any(folder.glob("0-state.npz")):
        return None
    manifest = read_file(path)[0]
    if manifest["format"] >= 5:
        return None
    if "members" in manifest:
        checkpoints.check_manifest(folder, manifest, requests, start)
        with archive.refusing_damage(path):
            members = list(zip(requests, manifest["members"], strict=True))
            batches = [[members[at] for at in batch["members"]] for batch in manifest["batches"]]
    else:
        batches = _recognised(folder, manifest, requests, start, has_pilot)
    sources = []
    for number, batch in enumerate(batches):
        read = functools.partial(_with_pilot if has_pilot else _batch, folder, number, batch)
        if any((each / f"{number}-state.npz").exists() for each in (folder, path.parent)):
            done = {each.members[0]["key"]: each.numbers["sweeps_done"] for each in read()}
            sources.append(Source(done, read))
    return sources


def _recognised(
    folder: Path, manifest: Record, requests: Sequence[Request], start: Sequence, has_pilot: bool
) -> list[list[Member]]:
    with archive.refusing_damage(folder):
        sizes = {int(first): int(size) for first, size in manifest.get("batches", ())}
    for candidates in under_each_default(requests):
        batches = _planned(candidates, sizes)
        asked = [[_as_pilot(candidates[0])]] if has_pilot else batches
        if _digest(asked, start) == manifest.get("digest"):
            return [[(each, checkpoints.resolved(each)) for each in batch] for batch in batches]
    raise ForeignCheckpoint(folder)


def _planned(requests: Sequence[Request], sizes: dict[int, int]) -> list[list[Request]]:
    """The batches of format 1. `sizes` are those that it recorded, by their first streams."""
    alike, buckets = defaultdict(list), list[list[Request]]()
    for each in requests:
        kind = each.model_signature, each.dim, slots_for(each.capacity), each.settings.chains
        alike[*kind, each.settings.augmentation is None, each.settings.moves].append(each)
    for group in alike.values():
        longest = math.inf
        for each in sorted(group, key=lambda each: -len(each.dataset.data)):
            if 2 * len(each.dataset.data) + 128 < longest:
                longest = len(each.dataset.data)
                buckets.append([])
            buckets[-1].append(each)
    batches = []
    for bucket in buckets:
        rows = len(bucket[0].dataset.data)
        bucket.sort(key=lambda each: (each.settings.augmentation or 0, each.settings.stream))
        first, word = bucket[0], jax.dtypes.canonicalize_dtype(float).itemsize
        chains, event = first.settings.chains, word * sum(first.event_sizes)
        held = 4 * rows + 2 * slots_for(first.capacity) * event
        held += first.settings.draws * (50 + 3 * event)
        most = sizes.get(first.settings.stream) or min(16_384 // chains, 2**28 // (chains * held))
        size = math.ceil(len(bucket) / math.ceil(len(bucket) / max(most, 1)))
        batches += [bucket[at : at + size] for at in range(0, len(bucket), size)]
    return batches


def _digest(batches: Sequence[Sequence[Request]], start: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256(jax.dtypes.canonicalize_dtype(float).name.encode())
    for number, batch in enumerate(batches):
        for request in batch:
            data, model = request.dataset.data, to_json(request.dataset.model)
            digest.update(json.dumps([number, data.shape, model, request.settings]).encode())
            digest.update(b"auto" * request.is_automatic)
            for array in (data, *(start or [np.arange(request.settings.chains)])):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _as_pilot(request: Request) -> Request:
    settings, quarter = request.settings, request.settings.warmup // 4
    start = "relaxed" if settings.init == "data" else settings.init
    settings = settings._replace(warmup=quarter, draws=2 * quarter, thin=1, init=start)
    return dataclasses.replace(request, settings=settings)


def _fits(folder: Path, number: int) -> list[Fit]:
    path = folder / f"{number}-state.npz"
    header, arrays = read_file(path)
    with archive.refusing_damage(path):
        paths = [folder / f"{number}-chunk-{chunk}.npz" for chunk in range(header["chunks"])]
        fits = [
            (numbers, arrays[str(at)], list[Record]()) for at, numbers in enumerate(header["jobs"])
        ]
    for chunk in paths:
        parts = read_file(chunk)[1]
        with archive.refusing_damage(chunk):
            for place, part in parts.items():
                fits[int(place)][2].append(part)
    return fits


def _batch(folder: Path, number: int, members: list[Member]) -> list[Saved]:
    fits = _fits(folder, number)
    with archive.refusing_damage(folder):
        return [_saved(member, *fit) for member, fit in zip(members, fits, strict=True)]


def _with_pilot(folder: Path, number: int, members: list[Member]) -> list[Saved]:
    ((request, resolved),), ((numbers, arrays, chunks),) = members, _fits(folder / _PILOT, number)
    pilot = _as_pilot(request), resolved
    if not (folder / "0-state.npz").exists():
        return [_saved(pilot, {"round": (1, None, True)} | numbers, arrays, chunks)]
    (later,), alive = _fits(folder, number), arrays["alive"]
    if "stages" not in later[0]:  # it was a run of its own, of the chains that were left
        draws = join_chunks([Draws(**chunk["draws"]) for chunk in chunks])
        proposal = fit_jump_proposal(draws.of_chains(np.flatnonzero(alive)), request.dataset.model)
        later[0].pop("schedule", None)
        later[0].update(sweeps_done=numbers["sweeps_done"] + later[0]["sweeps_done"], rounds=2)
        later[1].update(ids=np.flatnonzero(alive), start_ids=np.flatnonzero(alive))
        later[1]["jump_proposal"] = jax.tree.map(device_typed, proposal)._asdict()
    saved = _saved(members[0], *later)
    settings, made = request.settings, sum(each["components"].shape[2] for _, each in saved.draws)
    sampled = max(saved.numbers["sweeps_done"] - settings.warmup, 0)
    if sampled != made * settings.thin or made > settings.draws:
        raise ForeignCheckpoint(folder)
    return [saved]


def _saved(member: Member, numbers: Record, arrays: Record, chunks: list[Record]) -> Saved:
    """`chunks` end with those of this round."""
    request, resolved = member
    first = len(chunks) - numbers.get("stored", len(chunks))
    alive, zeros = arrays["alive"], np.zeros(len(arrays["alive"]), int)
    ids = arrays.get("ids", np.arange(len(alive)))
    books = {
        "ids": ids,
        "start_ids": arrays.get("start_ids", ids // 32 * 8 + ids % 8),
        "restarting": arrays.get("restarting", zeros > 0),
        "alive": alive,
        "counts": arrays["state"]["survivors"]["mask"].sum(axis=1),
        "peaks": arrays["peaks"],
        "paused": zeros + arrays.get("paused", 0),
        "acceptance": arrays.get("acceptance", {}),
        "changes": np.pad(np.zeros(4) + (numbers.get("changes") or 0), (0, 2)),
        "regrown": numbers["regrown"],
        "radius_binds": bool(numbers.get("radius_binds", numbers.get("is_cramped"))),
        "seconds": numbers.get("sampling_seconds", 0.0),
        "compile_seconds": numbers.get("compile_seconds", 0.0),
        "shares_time": numbers.get("shares_time", False),
    }
    usual = MoveSchedule.usual(len(request.dataset.data), request.dim, numbers["slots"])
    moves = numbers.get("move_schedule") or numbers.get("effort") or usual
    tuning: Record = {"capacity": np.int32(numbers["capacity"])}
    tuning |= {"move_schedule": jax.tree.map(np.int32, MoveSchedule(*moves))._asdict()}
    tuning |= {name: arrays[name] for name in arrays.keys() & {"jump_proposal"}}
    own = {"tuning": tuning, "state": arrays["state"], "books": books}
    own, draws = jax.tree.map(lambda a: np.asarray(a)[None], (own, [*map(_padded, chunks[first:])]))
    common = {"is_coarse": True, "round_number": numbers.get("rounds", 1)}
    common |= {name: numbers[name] for name in ("slots", "sweeps_done")}
    earlier = numbers.get("earlier")
    return Saved(
        [resolved | {"key": request.key, "round": numbers.get("round", ())}],
        common | _schedule(request, numbers),
        own,
        [(None, each) for each in draws],
        earlier and _saved(member, earlier, arrays["earlier"], chunks[:first]),
    )


def _schedule(request: Request, numbers: Record) -> Record:
    if "stages" in numbers:
        return {name: numbers[name] for name in ("stages", "draws", "thin")}
    settings = request.settings
    plain = 0, 0, 0, settings.warmup, settings.draws, settings.thin, MAX_ROWS
    held, tempered, greedy, warmup, draws, thin, sample = numbers.get("schedule", plain)
    stages: list[Any] = [("explore", held, sample)]
    if searched := max(tempered, greedy):
        stages.append(("temper", searched, sample))
    if sample < MAX_ROWS:
        stages.append(("widen", min(greedy * 3 // 2, warmup), 4 * sample))
    return {"stages": [*stages, ("tune", warmup)], "draws": draws, "thin": thin}


def _padded(chunk: Record) -> Record:
    learned, draws = dict(chunk["trace"]), Draws(**chunk["draws"])
    scalars = {n: learned.pop(n) for n in ("components", "occupied", "intensity", "log_likelihood")}
    slots = np.minimum(np.arange(draws.counts.max()), draws.counts[..., None] - 1)
    components = taken(draws._replace(counts=None), draws.starts[..., None] + slots)  # type: ignore[arg-type]
    return scalars | {"learned": learned} | dict(list(components._asdict().items())[1:])
