"""The estimates of a user's parameters, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgen.core.messages import listed
from jaxgen.inference.delta import standard_error
from jaxgen.reml.covariance.own_parameters import Packing, entry_name, own_scale
from jaxgen.reml.covariance.parameters import Parameters
from jaxgen.reml.results.component import Estimate, OwnParameter

UNDETERMINED = 100  # a standard error, against the parameter's own size or 1


def structure_estimates(packing: Packing, values: Any, errors: np.ndarray) -> Estimate:
    if packing.tree is None:
        return Estimate(values, errors)
    return Estimate(*({name: leaf[()] for name, leaf in packing.by_name(one).items()} for one in (values, errors)))


def relationship_estimates(
    parameters: Parameters, theta: np.ndarray, root: np.ndarray
) -> dict[str, dict[str, OwnParameter]]:
    """Return term -> name -> estimate. `root` (p, p) holds the directions of the error of `theta`."""
    found: dict[str, dict[str, OwnParameter]] = {}
    each = zip(parameters.packings, parameters.levels(theta), parameters.levels(root), strict=True)
    for (term, packing), values, spread in each:
        errors, scale = standard_error(spread), own_scale(values)
        errors = np.where((errors > 1e-9 * scale) & (errors < UNDETERMINED * scale), errors, np.nan)
        named = zip(packing.names, *(packing.by_name(one).values() for one in (values, errors, spread)), strict=True)
        found[term] = {name: OwnParameter(value[()], se[()], spread=own) for name, value, se, own in named}
    return found


def undetermined(term: str, estimates: Mapping[str, Estimate]) -> list[str]:
    table = parameter_table(estimates)
    if not len(labels := table.index[table.se.isna()]):
        return []
    return [
        f"In the relationship of {term}, the likelihood is flat in {listed([*labels], 6)} at the estimates, so there "
        "is no standard error. That happens at an edge of what the function allows, and where the term has no "
        "variance. A profile interval shows what the records rule out."
    ]


def structure_table(own: Estimate) -> pd.DataFrame:
    if not isinstance(own.estimate, Mapping):
        return pd.DataFrame({"estimate": own.estimate, "se": own.se})
    return parameter_table({name: Estimate(value, own.se[name]) for name, value in own.estimate.items()})


def parameter_table(estimates: Mapping[str, Estimate]) -> pd.DataFrame:
    rows = {
        entry_name(name, cell): (np.asarray(own.estimate)[cell], np.asarray(own.se)[cell])
        for name, own in estimates.items()
        for cell in np.ndindex(np.shape(own.estimate))
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se"])
