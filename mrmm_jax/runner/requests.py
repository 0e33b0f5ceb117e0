"""What a user asks for, checked and made a job."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mrmm_jax import _checks
from mrmm_jax._frozen import Frozen
from mrmm_jax._input import as_matrix
from mrmm_jax._limits import MAX_CHAINS, MAX_SWEEPS
from mrmm_jax.defaults import default_model
from mrmm_jax.families.base import refuse_cells
from mrmm_jax.families.gaussian_location import GaussianLocation
from mrmm_jax.model import Model
from mrmm_jax.posterior.record import Settings, Subject, make_subject
from mrmm_jax.sampler.gibbs import check_options

# float32 reaches 3e38. These leave room for sums over rows, and for squaring a length.
_LARGEST_NUMBER, _LARGEST_LENGTH = 1e30, 1e16
_LENGTHS = ("mean", "column_scale")
_HARMLESS_WHEN_TINY = ("mean", "radius", "probability")


def checked_settings(settings: Settings, *, may_jump: bool = False) -> Settings:
    capacity, augmentation = settings.capacity, settings.augmentation
    check_options(capacity, augmentation, settings.moves, may_jump=may_jump)
    settings = settings._replace(
        chains=_checks.whole_number("chains", settings.chains, 1, MAX_CHAINS),
        warmup=_checks.whole_number("warmup", settings.warmup, 0, MAX_SWEEPS),
        draws=_checks.whole_number("draws", settings.draws, 1, MAX_SWEEPS),
        thin=_checks.whole_number("thin", settings.thin, 1, MAX_SWEEPS),
        seed=_checks.whole_number("seed", settings.seed, 0, 2**64 - 1),
        capacity=None if capacity is None else int(capacity),
        augmentation=None if augmentation is None else float(augmentation),
    )
    sweeps = settings.warmup + settings.draws * settings.thin
    _checks.whole_number("warmup + draws × thin", sweeps, 1, MAX_SWEEPS)
    return settings


def checked_subject(x: Any, model: Model | None) -> Subject:
    if isinstance(x, Model):
        raise ValueError("the data come first and the model second")
    if model is not None and not isinstance(model, Model):
        raise ValueError(f"model must be a Model, such as Model(Gaussian(...)), not {model!r}")
    data, columns = as_matrix(x)
    subject = make_subject(data, columns, model or default_model(data))
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        _refuse_beyond_float32(subject)
    return subject


def _refuse_beyond_float32(subject: Subject) -> None:
    too_far = ~(np.abs(subject.to_working(subject.data)) <= _LARGEST_LENGTH)
    refuse_cells(
        subject.data, too_far, "a value must not lie so far from the rest that float32 fails"
    )
    is_gaussian = isinstance(subject.model.family, GaussianLocation)
    for names, value in _numbers(subject.working_model, ()):
        sizes = np.abs(np.diag(value) if value.ndim == 2 else value)
        if not (is_gaussian and names[0] == "family"):  # not rescaled, so 0 and inf are meant
            sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        bound = _LARGEST_LENGTH if names[-1] in _LENGTHS else _LARGEST_NUMBER
        is_tiny = (sizes < 1 / bound) & (names[-1] not in _HARMLESS_WHEN_TINY)
        if np.any(~(sizes <= bound) | is_tiny):
            size = sizes.min() if is_tiny.any() else sizes.max()
            raise ValueError(
                f"the model's {'.'.join(names)} is about {size:.0e} when measured against the"
                " data's spread, which float32 cannot work with: give priors in the data's units,"
                " rescale the data, or set JAX_ENABLE_X64=1"
            )


def _numbers(part: Any, names: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    if isinstance(part, Frozen):
        for field in dataclasses.fields(part):  # type: ignore[arg-type]
            yield from _numbers(getattr(part, field.name), (*names, field.name))
    elif isinstance(part, float | np.ndarray):
        yield names, np.asarray(part, float)
