"""The default priors of versions 0.2.0 and 0.1.0, by which their checkpoints are recognised.

Those of 0.2.0 are today's first guesses, before anything is learned or made to reach far rows. The
tests hold them to real checkpoints, so whoever changes a guess must first copy it here.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mrmm_jax._input.matrix import canonical_order
from mrmm_jax.dataset import Dataset, make_dataset
from mrmm_jax.defaults import models
from mrmm_jax.defaults.kernels import with_named_kernel
from mrmm_jax.defaults.origin import COMMAND, altered, origin_of
from mrmm_jax.families import parts
from mrmm_jax.families.names import column_families, name_of
from mrmm_jax.model import Model
from mrmm_jax.process.thinning import Thinning
from mrmm_jax.request import Request
from mrmm_jax.storage.migrations import first_priors

Default = Callable[[Dataset, Thinning | None], Model]


def under_each_default(requests: Sequence[Request]) -> Iterator[list[Request]]:
    """The requests as they are, and then with each release's defaults in the place of today's."""
    yield list(requests)
    for default in (second_default, first_default):
        with contextlib.suppress(ValueError):  # that release could not have made it
            yield [_under(default, request) for request in requests]


def _under(default: Default, request: Request) -> Request:
    data, columns, model, *_ = dataset = request.dataset
    if (origin := origin_of(model)) is None:
        return request
    then = make_dataset(data, columns, _remade(default, dataset, origin), dataset.weighted)
    return dataclasses.replace(request, dataset=then)


def _remade(default: Default, dataset: Dataset, origin: Any) -> Model:
    asked, changed_parts = origin
    if isinstance(asked[0], tuple):  # a grid's choices, applied to another default
        model = altered(_remade(default, dataset, asked[0]), asked[1], ["augmentation"])
    elif asked[0] == COMMAND:
        kernel, radius, *others = asked[2:6]
        model = default(dataset, None if radius is None else dataset.model.thinning)
        model = with_named_kernel(model, kernel, *others) if radius is None else model
    else:
        model = default(dataset, asked[1])
    return dataclasses.replace(model, **changed_parts)


def second_default(dataset: Dataset, thinning: Thinning | None) -> Model:
    family, data = dataset.model.family, dataset.data[canonical_order(dataset.data)]
    has_noise, kinds = parts.has_noise(family), column_families(parts.without_noise(family))
    inner: Any = parts.without_noise(family)
    pieces = (
        zip(inner.parts, inner.columns, strict=True) if kinds else [(inner, range(dataset.dim))]
    )
    guesses, columns = [], []
    for part, own in pieces:
        levels = [dataset.layout.levels[column] for column in own]
        options = thinning is None or bool(kinds), has_noise, getattr(part, "period", None)
        columns.append(np.array(own))
        guesses.append(models.first_guess(data[:, columns[-1]], name_of(part), levels, *options))
    boxes: Any = {} if has_noise else None
    return models.assembled(
        guesses, columns if kinds else None, thinning, boxes, dataset.model.missing
    )


def first_default(dataset: Dataset, thinning: Thinning | None) -> Model:
    family = name_of(dataset.model.family)
    if family not in first_priors.FAMILIES:
        raise ValueError(f"version 0.1.0 had no default for {family}")
    return first_priors.default_model(dataset.data, family, thinning)
