"""Percentile intervals from replicates (Efron & Tibshirani 1993), for what a fit reports and for any function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgen.core.types import PyTree
from jaxgen.inference.intervals import percentile_interval
from jaxgen.reml.results.component import Component

Function = Callable[[Mapping[str, PyTree]], PyTree]

ROUNDING = 1e-12  # of the largest eigenvalue


@dataclass(frozen=True, eq=False, kw_only=True)
class Interval:
    """A number or an array, with what the replicates say about it. What does not exist is NaN.

    Attributes:
        estimate: Its value at the fit.
        lower, upper: The percentile interval.
        se: The standard deviation of the replicates.
        bias: Their mean, less the estimate.
        used: How many replicates have a value. A correlation has none where a variance is zero.
    """

    estimate: Any
    lower: Any
    upper: Any
    se: Any
    bias: Any
    used: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentIntervals:
    """One term's intervals. Eigenvectors are in columns, with each replicate's signs aligned to the fit's."""

    labels: tuple[str, ...]
    covariance: Interval
    correlation: Interval
    eigenvalues: Interval
    eigenvectors: Interval


def summarise(estimate: ArrayLike, replicates: np.ndarray, level: float) -> Interval:
    """`replicates` has a leading axis, and NaN where a replicate has no value."""
    estimate, used = np.asarray(estimate, float)[()], (~np.isnan(replicates)).sum(0)
    lower, upper, se = (part[()] for part in percentile_interval(replicates, level))
    with np.errstate(invalid="ignore"):
        bias = np.nansum(replicates, 0) / used - estimate
    return Interval(estimate=estimate, lower=lower, upper=upper, se=se, bias=bias, used=used)


def describe_replicates(part: Component, matrices: np.ndarray) -> dict[str, np.ndarray]:
    """Return the correlations and principal components of finite `matrices` (replicates, q, q)."""
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    scale = np.where(variances > 0, variances, np.nan) ** -0.5
    values, vectors = (both[..., ::-1] for both in np.linalg.eigh(matrices))
    # Traits may differ by many orders of magnitude, so only a term that can be singular has its values rounded to zero.
    values = np.where(values > ROUNDING * values[:, :1] * (part.kind != "residual"), values, 0.0)
    signs = np.where((vectors * part.eigenvectors).sum(1) < 0, -1.0, 1.0)
    return {
        "covariance": matrices,
        "correlation": np.clip(matrices * scale[:, :, None] * scale[:, None, :], -1, 1),
        "eigenvalues": values,
        "eigenvectors": vectors * np.where((values > 0) & (part.eigenvalues > 0), signs, np.nan)[:, None, :],
    }


def component_intervals(part: Component, matrices: np.ndarray, level: float) -> ComponentIntervals:
    described = describe_replicates(part, matrices)
    intervals = {name: summarise(getattr(part, name), values, level) for name, values in described.items()}
    return ComponentIntervals(labels=part.labels, **intervals)


def over_replicates(function: Function, covariances: Mapping[str, np.ndarray]) -> PyTree:
    """Return the function at each replicate, stacked. One that JAX cannot trace is called once for each."""
    count = len(next(iter(covariances.values())))
    try:
        # A loop and not `vmap`, since the function may call LAPACK.
        results = jax.jit(lambda named: jax.lax.map(function, named))(dict(covariances))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError):
        each = [function({name: stack[row].copy() for name, stack in covariances.items()}) for row in range(count)]
        results = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), results)
