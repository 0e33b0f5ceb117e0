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
    x = plain_frame(x)
    if dependencies.is_pandas_like_dataframe(x):  # its names may repeat, and need not be text
        x = x.set_axis([str(position) for position in range(x.shape[1])], axis=1)
    elif dependencies.is_pandas_like_series(x):
        x = x.rename("0")
    found = nw.from_native(x, pass_through=True, eager_only=True, allow_series=True)
    if isinstance(found, nw.Series):
        return found.to_frame()
    return found if isinstance(found, nw.DataFrame) else None


def stored_index(schema: Any) -> list[str]:
    """The columns of an Arrow schema in which pandas stored its index, which names the rows."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in index if isinstance(name, str)]  # a range is described, not stored


def plain_frame(x: Any) -> Any:
    """A frame of polars or Arrow with its data alone, one value a cell. Anything else is kept."""
    if dependencies.is_polars_lazyframe(x):
        raise ValueError("the data are a LazyFrame, which has no rows yet: pass x.collect()")
    arrow = dependencies.get_pyarrow()
    if arrow is not None and isinstance(x, arrow.RecordBatch | arrow.Table):
        x = arrow.table(x)
        x = x.drop_columns([name for name in stored_index(x.schema) if name in x.column_names])
    elif dependencies.is_polars_series(x) and nw.from_native(x, series_only=True).dtype == nw.Array:
        x = x.to_frame()
    elif not dependencies.is_polars_dataframe(x):
        return x
    frame = nw.from_native(x, eager_only=True)
    if nw.Array not in frame.schema.values():
        return x
    columns = [part for column in frame.iter_columns() for part in _spread(column)]
    return frame.select(columns).to_native()


def _spread(column: nw.Series[Any]) -> list[nw.Series[Any]]:
    """A column of arrays, such as embeddings, as the columns `name[0]`, `name[1]` and so on."""
    if not isinstance(column.dtype, nw.Array):
        return [column]
    blank = np.full(column.dtype.shape, np.nan)
    rows = np.array([blank if row is None else row for row in column.to_numpy()])
    return [
        nw.new_series(f"{column.name}[{position}]", values, backend=column.implementation)
        for position, values in enumerate(rows.reshape(len(column), blank.size).T)
    ]


def column_names(x: Any) -> tuple[str, ...] | None:
    x = plain_frame(x)
    if hasattr(x, "column_names"):  # Arrow's `columns` are the data
        return tuple(x.column_names)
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
        column = frame[name]
        if hasattr(getattr(column.to_native(), "dtype", None), "pyarrow_dtype"):  # has no `cat`
            chunks = dependencies.get_pyarrow().chunked_array(column.to_arrow())
            column = nw.from_native(chunks, series_only=True)
        if not frame.implementation.is_polars():
            declared[position] = column.cat.get_categories().to_list()
        elif isinstance(kind, nw.Enum):
            declared[position] = list(kind.categories)
        else:  # polars shares one list among all of its categorical columns
            declared[position] = []
    return declared
