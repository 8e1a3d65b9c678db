"""Intervals from replicates, for what a fit reports and for any function (Efron & Tibshirani 1993)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgen.core.types import PyTree
from jaxgen.inference.eigenvalues import falling_eigenvalues, limits_from_errors, separated, tied_runs
from jaxgen.inference.intervals import percentile_interval
from jaxgen.reml.resampling.limits import Limits, function_root
from jaxgen.reml.results.component import Component

Function = Callable[[Mapping[str, PyTree]], PyTree]

ROUNDING = 1e-12  # of the largest eigenvalue
MOST_EIGENVALUES = 20  # Of a larger matrix with specific variances, only this many get limits.


@dataclass(frozen=True, eq=False, kw_only=True)
class Interval:
    """A number or an array, with what the replicates say about it. What does not exist is NaN.

    Attributes:
        estimate: Its value at the fit.
        lower, upper: The limits: percentiles of the replicates, or those that `bootstrap` found by inverting a test.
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
    """One term's intervals. Eigenvectors are in columns, with each replicate's signs aligned to the fit's.

    Attributes:
        separated: For each component with variance but the last, whether its eigenvalue differs from the next.
        subspaces: For each run of components that are not separated, such as "PC2 to PC3", the angle in degrees
            within which the replicates' subspace lies, at the level of the intervals.
        function_eigenvalues: For a curve, those of its covariance function, on the axis of age.
        variances: The diagonal, in a fit of many traits. Past 500, `covariance` and `correlation` are None there.
    """

    labels: tuple[str, ...]
    covariance: Interval
    correlation: Interval
    eigenvalues: Interval
    eigenvectors: Interval
    separated: np.ndarray | None = None
    subspaces: dict[str, float] = field(default_factory=dict)
    function_eigenvalues: Interval | None = None
    variances: Interval | None = None


def summarise(estimate: ArrayLike, replicates: np.ndarray, level: float) -> Interval:
    """`replicates` has a leading axis, and NaN where a replicate has no value."""
    replicates = np.asfortranarray(replicates)  # Sums and sorts run along the replicates.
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
    """Return percentile intervals, and which components are separated."""
    described = describe_replicates(part, matrices)
    intervals = {name: summarise(getattr(part, name), values, level) for name, values in described.items()}
    found = ComponentIntervals(labels=part.labels, **intervals)  # type: ignore[arg-type]
    if part.basis is not None:
        root = function_root(part)
        values, drawn = (_rounded(falling_eigenvalues(root.T @ one @ root)) for one in (part.covariance, matrices))
        found = replace(found, function_eigenvalues=summarise(values, drawn, level))
    if part.held or part.rank < 2 or len(matrices) < 2:
        return found
    axes = part.eigenvectors[:, : part.rank]
    overlaps = axes.T @ np.nan_to_num(described["eigenvectors"][:, :, : part.rank])
    return replace(
        found, **separation(part.eigenvalues[: part.rank], axes.T @ matrices @ axes, overlaps, len(axes), level)
    )


def separation(
    values: np.ndarray, matrices: np.ndarray, overlaps: np.ndarray, order: int, level: float
) -> dict[str, Any]:
    """Return `separated` and `subspaces` for m of a term's `order` components.

    `matrices` and `overlaps` (replicates, m, m) are each replicate's covariance and eigenvectors, on the fit's axes.
    """
    errors = np.moveaxis(matrices - matrices.mean(0), 0, -1) / np.sqrt(len(matrices) - 1)
    apart, angles = separated(values, errors, level), {}
    for run in tied_runs(apart):
        cosines = (
            np.linalg.svd(overlaps[:, run][:, :, run], compute_uv=False)[:, -1] if len(run) < order else np.ones(1)
        )
        angle = np.quantile(np.degrees(np.arccos(cosines.clip(0, 1))), level)
        angles[f"PC{run[0] + 1} to PC{run[-1] + 1}"] = float(angle)
    return {"separated": apart, "subspaces": angles}


def with_limits(
    found: ComponentIntervals,
    name: str,
    part: Component,
    matrices: np.ndarray,
    level: float,
    limits: Limits,
    simulated: bool,
) -> ComponentIntervals:
    """Put in the `limits` of inverted tests. A term not `simulated` anew makes do with its replicates' errors."""
    if part.held or len(part.labels) == 1:
        return found
    changed = {}
    for key in ("covariance", "eigenvalues", "function_eigenvalues"):
        if (interval := getattr(found, key)) is None:
            continue
        ends = np.stack([interval.lower, interval.upper])
        if key != "covariance" and not simulated:
            root = np.eye(len(part.labels)) if key == "eigenvalues" else function_root(part)
            known = limits_from_errors(
                root.T @ part.covariance @ root, root.T @ matrices @ root, level, MOST_EIGENVALUES
            )
            ends[:, MOST_EIGENVALUES:] = np.where(ends[1, MOST_EIGENVALUES:] > 0, np.nan, 0.0)
            ends[:, :MOST_EIGENVALUES] = np.where(ends[1, :MOST_EIGENVALUES] == 0, 0.0, np.maximum(known, 0))
        for (term, kind, place), pair in limits.items():
            if (term, kind) == (name, key):
                ends.T[(place,) * (ends.ndim - 1)] = pair
        changed[key] = replace(interval, lower=ends[0], upper=ends[1])
    if part.basis is not None and part.basis.kind == "legendre":  # Its functions are orthogonal, and of equal length.
        ends = part.basis.gram()[0, 0] * np.stack([changed["eigenvalues"].lower, changed["eigenvalues"].upper])
        changed["function_eigenvalues"] = replace(changed["function_eigenvalues"], lower=ends[0], upper=ends[1])
    return replace(found, **changed)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.where(values > ROUNDING * values[..., :1], values, 0.0)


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
