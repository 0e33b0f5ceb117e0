"""Data frames and series of any library that Narwhals knows, such as pandas, polars and Arrow."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Shaped
from narwhals import dependencies

Frame = nw.DataFrame[Any]


def as_frame(x: Any) -> Frame | None:
    """None if it is no frame or series. The columns' own names are those of `column_names`."""
    if dependencies.is_pandas_like_dataframe(x):  # its names may repeat, and need not be text
        x = x.set_axis([str(position) for position in range(x.shape[1])], axis=1)
    elif dependencies.is_pandas_like_series(x):
        x = x.rename("0")
    found = nw.from_native(without_index(x), pass_through=True, eager_only=True, allow_series=True)
    if isinstance(found, nw.Series):
        return found.to_frame()
    return found if isinstance(found, nw.DataFrame) else None


def stored_index(schema: Any) -> list[str]:
    """The columns of an Arrow schema in which pandas stored its index, which names the rows."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in index if isinstance(name, str)]  # a range is described, not stored


def without_index(x: Any) -> Any:
    if not dependencies.is_pyarrow_table(x):
        return x
    return x.drop_columns([name for name in stored_index(x.schema) if name in x.column_names])


def column_names(x: Any) -> tuple[str, ...] | None:
    if hasattr(x, "column_names"):  # Arrow's `columns` are the data
        return tuple(without_index(x).column_names)
    if getattr(x, "columns", None) is not None:
        return tuple(str(name) for name in x.columns)
    name = getattr(x, "name", None)
    return (name,) if isinstance(name, str) and name and len(getattr(x, "shape", ())) == 1 else None


def with_columns(x: Any, wanted: Sequence[str] | None) -> Any:
    """Those columns of a frame, in that order, if it has each of them once. Otherwise x itself."""
    names = column_names(x)
    frame = as_frame(x)
    if wanted is None or names is None or frame is None or names == tuple(wanted):
        return x
    if len(set(wanted)) < len(wanted) or any(names.count(name) != 1 for name in wanted):
        return x
    chosen = frame.select([frame.columns[names.index(name)] for name in wanted])
    return chosen.rename(dict(zip(chosen.columns, wanted, strict=True))).to_native()


def to_array(frame: Frame) -> Shaped[np.ndarray, "n d"]:
    if all(kind.is_numeric() or kind == nw.Boolean for kind in frame.schema.values()):
        return np.asarray(frame.to_native())
    # Cell by cell, since beside numbers a library may hand NumPy a date as its count of days.
    array = np.empty(frame.shape, object)
    for position, name in enumerate(frame.columns):
        array[:, position] = np.fromiter(frame[name].to_list(), object, len(frame))
    return array


def declared_levels(frame: Frame) -> dict[int, list[Any]]:
    """The columns that the frame calls categorical, with the levels that it lists."""
    declared: dict[int, list[Any]] = {}
    for position, (name, kind) in enumerate(frame.schema.items()):
        if kind not in (nw.Categorical, nw.Enum):
            continue
        if not frame.implementation.is_polars():
            declared[position] = frame[name].cat.get_categories().to_list()
        elif isinstance(kind, nw.Enum):
            declared[position] = list(kind.categories)
        else:  # polars shares one list among all of its categorical columns
            declared[position] = []
    return declared
