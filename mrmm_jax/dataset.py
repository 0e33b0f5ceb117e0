"""A data set with its model: checked, and in the units that the sampler works in."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input.frames import with_columns
from mrmm_jax._input.matrix import Cells, as_cells, as_matrix, checked_weights
from mrmm_jax._numerics.frozen import Frozen, replaced
from mrmm_jax._text import distinct
from mrmm_jax.backend import memory
from mrmm_jax.families import parts
from mrmm_jax.families.base import Family, refuse_cells
from mrmm_jax.families.layout import COVARIATE, Layout, Units, own_units
from mrmm_jax.model import Model, read_rows

# float32 reaches 3e38. These leave room for sums over rows, and for squaring a length.
_LARGEST_NUMBER, _LARGEST_LENGTH = 1e30, 1e16
_LENGTHS = ("mean", "far_means", "column_scale", "low", "high")
_HARMLESS_WHEN_TINY = ("mean", "far_means", "radius", "probability", "low", "high", "noise")
_COPIES_OF_ROWS = 3  # in memory at once, at the least, while rows are put in order and in units


class WeightedRows(NamedTuple):
    """Rows that came with weights, before they were repeated."""

    rows: Float[np.ndarray, "m d"]
    weights: Int[np.ndarray, " m"]


class Dataset(NamedTuple):
    """A data set and its model, as the user gave them and as the sampler sees them."""

    data: Float[np.ndarray, "n d"]  # with codes for categories, and NaN for missing cells
    columns: tuple[str, ...] | None
    model: Model
    units: Units
    working_model: Model  # in working units, with float64 leaves, not yet bound to a dimension
    weighted: WeightedRows | None = None

    @property
    def dim(self) -> int:
        return self.data.shape[1]

    @property
    def rows(self) -> Float[np.ndarray, "m d"]:
        """As many as the user gave."""
        return self.data if self.weighted is None else self.weighted.rows

    @property
    def layout(self) -> Layout:
        return parts.layout_of(self.model.family, self.data.shape[1])

    def in_data_units(self, locations: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
        return parts.convert_locations(
            self.model.family, locations, self.units, own_units(self.dim)
        )

    @property
    def location_names(self) -> tuple[str, ...]:
        return parts.location_names(self.model.family, self.dim, self.columns)

    @property
    def distinct_names(self) -> list[str]:
        """Of the columns."""
        return distinct(self.columns or (f"column {column}" for column in range(self.dim)))

    def to_working(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
        return parts.working_rows(self.model.family, x, self.units)

    def log_jacobians(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        """Add these to rows' log densities in working units to get them in the data's units."""
        return (~np.isnan(x) & ~self.layout.are(COVARIATE)) @ -np.log(self.units.scale)

    def new_rows(self, x_new: Any) -> Float[np.ndarray, "m d"]:
        """Checked. A frame's columns are chosen by name, and it may have others."""
        cells, dim = _named(x_new, self.columns, "the data had"), self.dim
        if (width := cells.array.shape[1]) != dim:
            hint = f"; a single row has shape (1, {dim})" if cells.array.shape == (dim, 1) else ""
            raise ValueError(f"the new rows have {width} column(s), but the data had {dim}{hint}")
        x = read_rows(self.model, cells).values
        _check_cells(self.model, x)
        return x

    def new_covariates(self, x_new: Any) -> Float[np.ndarray, "m d"]:
        """As whole rows, whose other cells mean nothing. Those may be given or left out."""
        given = np.flatnonzero(self.layout.are(COVARIATE))
        if not len(given):
            raise ValueError('this model has no covariates: fit the family "regression"')
        names = self.columns and tuple(self.columns[column] for column in given)
        cells = _named(x_new, names, "the covariates are")
        if cells.array.shape[1] == self.dim:
            cells = Cells(cells.array[:, given], None)
        if (width := cells.array.shape[1]) != len(given):
            raise ValueError(f"the new rows have {width} column(s), not {len(given)} covariate(s)")
        x = np.tile(self.units.shift, (len(cells.array), 1))
        x[:, given] = as_matrix(cells).values
        return x


def _named(x: Any, names: tuple[str, ...] | None, whose: str) -> Cells:
    cells = as_cells(with_columns(x, names))
    if cells.columns and names and cells.columns != names:
        found = list(cells.columns)
        raise ValueError(f"the new rows have the columns {found}, but {whose} {list(names)}")
    return cells


def _check_cells(model: Model, x: Float[np.ndarray, "m d"]) -> None:
    model.family.check_data(x)
    is_given = parts.layout_of(model.family, x.shape[1]).are(COVARIATE)
    refuse_cells(x, np.isnan(x) & is_given, "a covariate must not be missing")


def make_dataset(
    data: np.ndarray,
    columns: tuple[str, ...] | None,
    model: Model,
    weighted: WeightedRows | None = None,
    units: Units | None = None,
) -> Dataset:
    """Without `units`, the family chooses them."""
    _check_cells(model, data if weighted is None else weighted.rows)
    units = units or parts.working_units(model.family, data)
    family = parts.in_units(model.family, units, data)
    family = parts.with_gaps(family) if np.isnan(data).any() else family
    working = replaced(model, family=family, missing="refuse")  # the family now says all
    return Dataset(data, columns, model, units, working, weighted)


def weighted_dataset(
    rows: np.ndarray, columns: tuple[str, ...] | None, model: Model, weights: Int[np.ndarray, " m"]
) -> Dataset:
    with room_for_repeats(rows, weights):
        return make_dataset(
            np.repeat(rows, weights, axis=0), columns, model, WeightedRows(rows, weights)
        )


@contextmanager
def room_for_repeats(
    rows: Float[np.ndarray, "m d"], weights: Int[np.ndarray, " m"] | None
) -> Iterator[None]:
    """Refuse weights whose repeated rows cannot fit in memory, beforehand if that is plain."""
    if weights is None:
        yield
        return
    total = int(weights.sum())
    size = total * rows.shape[1] * rows.itemsize
    free = max(memory.host_room().free, 0)
    refusal = ValueError(
        f"the weights add up to {total:,} rows, which take {size / 1e9:,.2f} GB of memory. A fit"
        f" needs that several times over, and {free / 1e9:,.2f} GB is free: use smaller weights or"
        " fewer columns, or fit a sample of the rows"
    )
    if _COPIES_OF_ROWS * size > free:
        raise refusal
    try:
        yield
    except MemoryError as error:
        raise refusal from error


def read_dataset(x: Any, model: Model, sample_weight: Any = None) -> Dataset:
    """From a table as the user holds it."""
    data, columns = read_rows(model, x)
    if sample_weight is None:
        dataset = make_dataset(data, columns, model)
    else:
        dataset = weighted_dataset(data, columns, model, checked_weights(sample_weight, len(data)))
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        _refuse_beyond_float32(dataset)
    return dataset


def _refuse_beyond_float32(dataset: Dataset) -> None:
    rows = dataset.rows  # not their repeats, which would take memory and hide the row's number
    too_far = ~(np.abs(dataset.to_working(rows)) <= _LARGEST_LENGTH) & ~np.isnan(rows)
    if dataset.weighted is not None:
        too_far[dataset.weighted.weights == 0] = False
    refuse_cells(rows, too_far, "a value must not lie so far from the rest that float32 fails")
    for names, value, is_rescaled in _numbers(dataset.working_model, ()):
        sizes = np.abs(np.diag(value) if value.ndim == 2 else value)
        if not is_rescaled:  # not rescaled, so 0 and inf are meant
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


def _numbers(part: Any, names: tuple[str, ...], is_rescaled: bool = False) -> Iterator[tuple]:
    """Each with its path, and whether it belongs to a family that scales to the data."""
    if isinstance(part, Frozen):
        is_rescaled = parts.assumes(part, "normal") if isinstance(part, Family) else is_rescaled
        for field in dataclasses.fields(part):  # type: ignore[arg-type]
            yield from _numbers(getattr(part, field.name), (*names, field.name), is_rescaled)
    elif isinstance(part, tuple) and names[-1] == "parts":
        for each in part:
            yield from _numbers(each, names)
    elif isinstance(part, float | np.ndarray):
        yield names, np.asarray(part, float), is_rescaled
