"""A posterior as a file, which __init__.py describes. Its names must not change."""

from typing import Any

import numpy as np

from mrmm_jax._input.matrix import checked_weights
from mrmm_jax.answers.jump_proposal import fit_jump_proposal
from mrmm_jax.answers.result import Draws, Result, RunRecord, Settings, reexpressed_state
from mrmm_jax.backend.files import PathLike
from mrmm_jax.dataset import make_dataset, weighted_dataset
from mrmm_jax.families import parts
from mrmm_jax.families.layout import Units
from mrmm_jax.families.rows import RowWeights
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.state import MoveSchedule, State
from mrmm_jax.storage.archive import (
    flattened,
    nested,
    read_archive,
    refusing_damage,
    write_archive,
)
from mrmm_jax.storage.model_json import from_json, to_json

_KIND = "mrmm_jax posterior"
_FORMAT = 5
_STATE_VERSION = 1  # raise it when a `State`'s arrays change their meaning
_RUN_NUMBERS = {"capacity": int, "regrown": int, "seconds": float, "compile_seconds": float}
_RUN_ARRAYS = ("chain_ids", "start_ids", "capacity_used", "acceptance")
_ALWAYS_TRACED = {"components", "occupied", "intensity", "log_likelihood"}


def write_result(path: PathLike, result: Result) -> None:
    run, model = result.run, to_json(result.model)
    if from_json(model) != result.model:
        raise ValueError(
            "this model cannot be saved: passing its fields to its constructor again gives a"
            " different model"
        )
    header = {
        "format": _FORMAT,
        "model": model,
        "columns": result.dataset.columns,
        "settings": result.settings._asdict(),
        "trace": list(result.trace),
        "run": {name: kind(getattr(run, name)) for name, kind in _RUN_NUMBERS.items()},
        "failed_chains": [int(chain) for chain in run.failed_chains],
        "stopped": run.stopped,
        "effort": run.move_schedule,
        "device": run.device,
        "is_cramped": run.radius_binds,
        "round_agreement": run.round_agreement,
        "shares_time": run.shares_time,
        "state_version": _STATE_VERSION,
    }
    arrays = {
        "data": result.dataset.rows,
        "weights": result.dataset.weighted and result.dataset.weighted.weights,
        "units": result.dataset.units,
        "trace": result.trace,
        "draws": result.draws,
        "run": {name: getattr(run, name) for name in _RUN_ARRAYS},
        "state": run.state,
        "paused": run.paused,
        "jump_proposal": run.jump_proposal,
        "catalogue": run.catalogue,
    }
    write_archive(path, _KIND, header, flattened(arrays))


def read_result(path: PathLike) -> Result:
    header, arrays = read_archive(path, _KIND, _FORMAT)
    with refusing_damage(path):
        return _restored(header, arrays)


def _restored(header: dict[str, Any], flat: dict[str, np.ndarray]) -> Result:
    """What `write_result` wrote, checked."""
    arrays, columns = nested(flat), header["columns"]
    data, units, draws = arrays["data"], Units(**arrays["units"]), Draws(**arrays["draws"])
    trace = {name: arrays["trace"][name] for name in header["trace"]}
    model, columns = from_json(header["model"]), columns and tuple(columns)
    _check_data(data, columns, units, model.missing == "model")
    _check_draws(draws, trace, int(parts.layout_of(model.family, data.shape[1]).widths.sum()))
    paused = arrays.get("paused", np.zeros(len(draws.counts), int))
    by_chain = paused, *flattened(arrays["run"]).values()
    _require(all(len(a) == len(draws.counts) for a in by_chain), "its record of the run")
    if "weights" in arrays:
        weights = checked_weights(arrays["weights"], len(data))
        dataset = weighted_dataset(data, columns, model, weights)
    else:
        dataset = make_dataset(data, columns, model)
    family = dataset.model.family
    family.describe(draws.spread[:1], units)  # fails if these are not its spreads
    state = state_of(arrays.get("state")) if header["state_version"] == _STATE_VERSION else None
    proposal = JumpProposal(**arrays["jump_proposal"]) if "jump_proposal" in arrays else None
    if not all(map(np.array_equal, units, dataset.units)):  # another version chose other units
        draws = parts.convert_events(family, draws, units, dataset.units)
        state = state and reexpressed_state(state, family, units, dataset.units)
        proposal = None
    if header["settings"]["moves"] == "jumps" and proposal is None and state is not None:
        # One that was fitted to the latest draws would favour where each chain is.
        proposal = fit_jump_proposal(draws.first_half(), model)
    if catalogue := catalogue_of(arrays.get("catalogue")):
        shape = len(catalogue.sightings), len(dataset.data)
        _require(catalogue.memberships.shape == shape, "its catalogue")
    run = RunRecord(
        **({"acceptance": {}} | arrays["run"]),
        **{name: kind(header["run"][name]) for name, kind in _RUN_NUMBERS.items()},
        failed_chains=tuple(header["failed_chains"]),
        paused=paused,
        state=state,
        jump_proposal=proposal,
        catalogue=catalogue,
        stopped=header.get("stopped"),
        move_schedule=move_schedule_of(header.get("effort")),
        device=header.get("device") and str(header["device"]),
        radius_binds=bool(header.get("is_cramped")),
        round_agreement=header.get("round_agreement") and float(header["round_agreement"]),
        shares_time=bool(header.get("shares_time")),
    )
    return Result(trace, draws, dataset, Settings(**header["settings"]), run)


def state_of(arrays: Any) -> State | None:
    """None if the sampler's state has other parts now. The draws are still good then."""
    try:
        events = {
            "survivors": Survivors(**arrays["survivors"]),
            "thinned": Thinned(**arrays["thinned"]),
        }
        return State(**({"learned": {}} | arrays | events))
    except (KeyError, TypeError):
        return None


def catalogue_of(arrays: Any) -> Catalogue | None:
    if arrays is None:
        return None
    weights = RowWeights(**arrays["row_weights"]) if "row_weights" in arrays else None
    return Catalogue(arrays["memberships"], arrays["sightings"], arrays["partitions"], weights)


def move_schedule_of(numbers: Any) -> MoveSchedule | None:
    _require(
        numbers is None or all(type(n) is int and n > 0 for n in numbers), "its schedule of moves"
    )
    return None if numbers is None else MoveSchedule(*numbers)


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"{part} cannot be what mrmm_jax wrote")


def _check_data(data: np.ndarray, columns: Any, units: Units, has_gaps: bool) -> None:
    is_allowed = np.isfinite(data) | (np.isnan(data) & has_gaps)
    _require(data.ndim == 2 and data.size and is_allowed.all(), "its data")
    dim = data.shape[1]
    _require(columns is None or [type(name) for name in columns] == [str] * dim, "its column names")
    _require(all(a.shape == (dim,) and np.isfinite(a).all() for a in units), "its units")
    _require(np.all(units.scale > 0), "its units")


def _check_draws(draws: Draws, trace: dict[str, np.ndarray], dim: int) -> None:
    counts, total = draws.counts, len(draws.log_weight)
    _require(counts.ndim == 2 and counts.size and counts.dtype.kind == "i", "its counts")
    _require(counts.min() >= 1 and counts.sum(dtype=np.float64) == total, "its counts")
    _require(draws.location.shape == (total, dim) and len(draws.spread) == total, "its components")
    _require(draws.log_weight.ndim == 1 and np.all(draws.log_weight < np.inf), "its weights")
    _require(np.isfinite(draws.location).all(), "its locations")
    _require(trace.keys() >= _ALWAYS_TRACED, "its trace")
    _require(all(values.shape == counts.shape for values in trace.values()), "its trace")
