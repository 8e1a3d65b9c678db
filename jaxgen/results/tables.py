"""Tables in their three forms: a frame for the user, columns for the saved file, and rows for JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

Columns = dict[str, np.ndarray]


def tidy(axes: Mapping[str, Any], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One row for each combination of the labels in `axes`, which are in the order of the arrays' axes."""
    labels = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return labels.assign(**{name: np.ravel(values) for name, values in columns.items()})


def as_columns(frame: pd.DataFrame) -> Columns:
    """A table in the form that a result can store."""
    return {
        str(name): values.to_numpy() if values.dtype.kind in "biuf" else values.to_numpy(object)
        for name, values in frame.items()
    }


def as_rows(columns: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """A table in the form that JSON holds."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def for_reading(columns: Mapping[str, np.ndarray] | pd.DataFrame) -> pd.DataFrame:
    """A table without its empty columns, or the names of the trait where there is only one."""
    frame = pd.DataFrame(columns).dropna(axis=1, how="all")
    frame = frame.drop(
        columns=[name for name in ("trait", "other_trait") if name in frame and frame[name].nunique() < 2]
    )
    return frame.assign(age=[f"{age:.6g}" for age in frame["age"]]) if "age" in frame else frame
