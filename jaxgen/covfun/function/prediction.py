"""Each individual's curve, predicted from its own early records (Kirkpatrick, Hill & Thompson 1994)."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.messages import listed
from jaxgen.covfun.maths.selection import early_prediction
from jaxgen.covfun.read import AgeMatrix, MatrixSource, age_columns, is_table, read_matrix, sizes_role
from jaxgen.io.tables import ReadOptions, Source, read_table
from jaxgen.numerics.algebra import LARGEST_SMALL_FACTOR
from jaxgen.numerics.bases import checked_ages
from jaxgen.numerics.definite import is_definite
from jaxgen.results.tables import tidy
from jaxgen.runner.replicates import run_batched

if TYPE_CHECKING:
    from jaxgen.covfun.function.covariance_function import CovarianceFunction


def from_records(
    function: "CovarianceFunction",
    deviations: Source,
    phenotypic: MatrixSource,
    ages: np.ndarray,
    read: ReadOptions | None,
) -> pd.DataFrame:
    """See `CovarianceFunction.predict`."""
    if len(function.traits) > 1:
        raise InputError("Prediction from early records is for one trait. For several, use the REML fit's predictions.")
    table = read_table(deviations, read, what="early records", header="always")
    columns = age_columns(table)
    if others := [name for name in table.columns if name not in columns and name.casefold() != "id"]:
        raise InputError(f"{table.name} should have only an id and a column for each age, but has {listed(others)}.")
    recorded = checked_ages(list(columns.values()), function.basis.domain)
    known = read_matrix(phenotypic, None if is_table(phenotypic) else recorded, read, what="phenotypic matrix")
    check_memory(100 * len(table) * len(ages), "the predictions", "Ask for fewer ages.")
    args = (function._surface(function.coefficients, ages, recorded), _at(known, recorded))
    batch = 1 if len(recorded) > LARGEST_SMALL_FACTOR else None
    running = {"batch": batch, "bytes_each": 32 * len(recorded) * (len(recorded) + len(ages))}
    estimate, explained = run_batched(_predict, table.matrix(list(columns)), args=args, **running)

    variance = function(ages, ages)
    variance = np.where(variance > 0, variance, np.nan)
    # Estimates of G and P need not agree with each other, and a reliability above 1 has no error to go with it.
    se = np.sqrt(np.where(explained <= variance * (1 + 1e-9), np.maximum(variance - explained, 0.0), np.nan))
    ids = table.labels("id") if table.has("id") else table.row_names
    ids = np.arange(1, len(table) + 1).astype(str).astype(object) if ids is None else ids
    found = tidy({"id": ids, "age": ages}, {"estimate": estimate, "se": se, "reliability": explained / variance})
    codes = filter(None, map(table.missing_code_warning, columns))
    found.attrs["notes"] = (table.understood(sizes_role(columns, "deviations")),)
    found.attrs["warnings"] = (*table.warnings, *codes, *known.warnings)
    return found


def _predict(deviations: jax.Array, between: jax.Array, phenotypic: jax.Array) -> tuple[jax.Array, jax.Array]:
    return early_prediction(between, phenotypic, deviations)


def _at(phenotypic: AgeMatrix, recorded: np.ndarray) -> np.ndarray:
    matches = np.isclose(recorded[:, None], phenotypic.ages, rtol=1e-9, atol=0)
    if not matches.any(1).all():
        raise InputError(
            f"There are records at age {recorded[matches.any(1).argmin()]:g}, but {phenotypic.name} lacks it."
        )
    block = phenotypic.values[np.ix_(matches.argmax(1), matches.argmax(1))]
    if not is_definite(block):
        raise InputError(f"Prediction needs {phenotypic.name} to be positive definite at the ages of the records.")
    return block
