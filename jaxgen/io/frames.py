"""The columns of a pandas frame, a polars frame or a dict of arrays. What was given is never changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.parsing.cells import text_of


@dataclass(frozen=True, eq=False)
class FrameColumn:
    """One column: numbers in their own type, or objects. `is_factor` says that its type declares categories."""

    name: str
    values: np.ndarray
    is_factor: bool = False


def columns_of(source: Any, name: str) -> tuple[list[FrameColumn], np.ndarray | None]:
    """Return the columns, and the row names if there is an unnamed index that does more than count."""
    libraries = {cls.__module__.split(".")[0] for cls in type(source).__mro__}
    if "polars" in libraries and hasattr(source, "collect"):
        source = source.collect()
    if "pandas" in libraries and hasattr(source, "columns"):
        return _of_pandas(source)
    if "polars" in libraries and hasattr(source, "get_columns"):
        return [_of_polars(series) for series in source.get_columns()], None
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {key: source[key] for key in source.dtype.names}
    if not isinstance(source, Mapping):
        raise InputError(
            f"Give {name} as a path, a pandas or polars frame, or a dict of arrays, not as {type(source).__name__}."
        )
    columns = [_of_sequence(text_of(key), values, name) for key, values in source.items()]
    for column in columns:
        if len(column.values) != len(columns[0].values):
            raise InputError(
                f"The columns of {name} differ in length: {quoted(columns[0].name)} has {len(columns[0].values):,} "
                f"values and {quoted(column.name)} has {len(column.values):,}."
            )
    return columns, None


def _of_pandas(frame: Any) -> tuple[list[FrameColumn], np.ndarray | None]:
    names = [text_of(key) for key in frame.columns.tolist()]
    kinds = set(frame.dtypes.tolist()) if len(names) > 50 else set()
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "iuf":
        columns = [FrameColumn(key, values) for key, values in zip(names, frame.to_numpy().T, strict=True)]
    else:
        columns = [_of_series(key, series) for key, (_, series) in zip(names, frame.items(), strict=True)]
    index = frame.index
    levels = [(place, text_of(key)) for place, key in enumerate(index.names) if key is not None]
    columns[:0] = [_of_series(key, index.get_level_values(place)) for place, key in levels if key not in names]
    if levels or index.nlevels > 1 or (type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)):
        return columns, None
    return columns, _of_series("", index).values


def _of_series(name: str, series: Any) -> FrameColumn:
    kind = series.dtype
    if isinstance(kind, np.dtype) and kind.kind in "biufO":
        return FrameColumn(name, series.to_numpy())
    if kind.kind == "f":
        return FrameColumn(name, series.to_numpy(dtype=float, na_value=np.nan))
    # Nullable integers go as objects, since float64 would round a long id.
    return FrameColumn(name, np.asarray(series.astype(object)), is_factor=kind.name == "category")


def _of_polars(series: Any) -> FrameColumn:
    kind = series.dtype
    if kind.is_float() or (kind.is_integer() and not series.null_count() and "128" not in str(kind)):
        return FrameColumn(series.name, series.to_numpy())
    values = np.fromiter(series.to_list(), object, len(series))
    return FrameColumn(series.name, values, is_factor=str(kind).startswith(("Categorical", "Enum")))


def _of_sequence(key: str, values: Any, name: str) -> FrameColumn:
    library = type(values).__module__.split(".")[0]
    if library == "pandas" and getattr(values, "ndim", 0) == 1:
        return _of_series(key, values)
    if library == "polars" and hasattr(values, "dtype"):
        return _of_polars(values.alias(key))
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, list | tuple | range):
        is_flat = not any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, values)))
        array = np.fromiter(values, object, len(values)) if is_flat else np.empty((0, 0))
    else:
        array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"Column {quoted(key)} of {name} must be a flat array with one value for each row.")
    if array.dtype.kind not in "biufO":
        array = array.astype("M8[us]" if array.dtype.kind == "M" else array.dtype).astype(object)
    return FrameColumn(key, array)
