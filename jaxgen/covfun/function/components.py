"""Tables of a covariance function's eigenvalues and eigenfunctions, with their errors and limits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.checks import check_choice, check_whole
from jaxgen.core.limits import check_memory
from jaxgen.covfun.maths.eigenanalysis import eigen, grid_eigen
from jaxgen.covfun.maths.least_squares import surface
from jaxgen.inference.eigenvalues import limits_from_errors
from jaxgen.inference.uncertain import Uncertain, elementwise, ratio, transformed
from jaxgen.results.tables import tidy

if TYPE_CHECKING:
    from jaxgen.covfun.function.covariance_function import CovarianceFunction

DEFAULT_GRID = 201
ROUNDING = 1e-10  # of the largest eigenvalue


@dataclass(frozen=True, eq=False)
class _Components:
    """The leading components on the real age axis."""

    values: Uncertain  # (count,)
    trace: Uncertain  # (1,)
    functions: Uncertain  # (count, traits x ages)
    null: np.ndarray  # (count,) which eigenvalues are zero
    tied: np.ndarray  # (count,) which equal a neighbour, so that only the span of their functions is defined


def eigenvalues(
    function: "CovarianceFunction", count: int | None, axis: str, grid: int | None, level: float
) -> pd.DataFrame:
    found, stretch = _components(function, function._ages(None), count, grid), _stretch(function, axis)
    columns = found.values.linear(lambda values: values / stretch).columns(level)
    shares = elementwise(ratio, found.values, found.trace).columns(level)
    columns |= {"share": shares["estimate"], "share_se": shares["se"]}
    if function.draws is not None and function.symmetric and grid is None:
        prefix = "inverted_" * (function.eigenvalue_limits is None)  # Normal draws keep the papers' percentiles too.
        columns[f"{prefix}lower"], columns[f"{prefix}upper"] = _limits(function, len(found.null), level) / stretch
    # A tied eigenvalue is not a smooth function of C, and one that a fit holds at zero has no error.
    held = found.null & ~(columns["se"] > 1e-4 * np.nan_to_num(columns["se"]).max())
    for name in ("se", "share_se") if function.draws is not None else ("se", "share_se", "lower", "upper"):
        columns[name][found.tied | held] = np.nan
    for name in ("estimate", "share"):
        columns[name][found.null] = 0.0
    return tidy({"component": np.arange(1, len(found.null) + 1)}, columns)


def _limits(function: "CovarianceFunction", count: int, level: float) -> np.ndarray:
    if function.eigenvalue_limits is not None and function.eigenvalue_limits[0] == level:
        return function.eigenvalue_limits[1][:, :count]
    assert function.draws is not None
    root = np.kron(np.eye(len(function.traits)), np.linalg.cholesky(function.basis.gram()))
    matrix = root.T @ function.coefficients @ root
    limits = np.array(limits_from_errors(matrix, root.T @ function.draws @ root, level, count))
    return limits * (np.abs(limits) > ROUNDING * np.abs(matrix).max())


def eigenfunctions(
    function: "CovarianceFunction", ages: np.ndarray, count: int | None, axis: str, grid: int | None, level: float
) -> pd.DataFrame:
    found, stretch = _components(function, ages, count, grid), _stretch(function, axis)
    columns = found.functions.linear(lambda values: values[..., ~found.null, :] * np.sqrt(stretch)).columns(level)
    for name in ("se", "lower", "upper"):
        columns[name][found.tied[~found.null]] = np.nan
    return tidy({"component": np.flatnonzero(~found.null) + 1, "trait": function.traits, "age": ages}, columns)


def weighted_grid(function: "CovarianceFunction") -> np.ndarray:
    """The matrix whose eigenvalues are those of a function of one trait, to the accuracy of the default grid."""
    ages, weights = _trapezoid(function, DEFAULT_GRID)
    return function.matrix(ages) * np.sqrt(np.outer(weights, weights))


def _stretch(function: "CovarianceFunction", axis: str) -> float:
    check_choice("The axis", axis, ("age", "scaled"))
    lo, hi = function.basis.domain
    return 1.0 if axis == "age" else (hi - lo) / 2


def _trapezoid(function: "CovarianceFunction", points: int) -> tuple[np.ndarray, np.ndarray]:
    ages, step = np.linspace(*function.basis.domain, points, retstep=True)
    return ages, np.r_[0.5, np.ones(points - 2), 0.5] * step


def _components(function: "CovarianceFunction", ages: np.ndarray, count: int | None, grid: int | None) -> _Components:
    size, blocks = len(function.coefficients), len(function.traits)
    on_grid = grid is not None or not function.symmetric
    points = DEFAULT_GRID if grid is None else grid
    check_whole("The number of grid points", points, 2)
    most = points * blocks if on_grid else size
    count = min(size, most) if count is None else count
    check_whole("The number of components", count, 1, most)
    if on_grid:
        copies = 4 * (1 + size * (size + 1) // 2 * (function.sampling_covariance is not None))
        check_memory(copies * 8 * most**2, f"a grid of {points:,} ages", "Use a smaller grid.")
        nodes, weights = _trapezoid(function, points)
        weights = np.tile(weights, blocks)
        later = function._later(nodes, nodes), function._later(ages, nodes)
        args = (weights, function._rows(nodes), function._rows(ages), *later)
        values, vectors, functions = transformed(
            _OnGrid(count), function._uncertain, args, batch=1, bytes_each=64 * most**2
        )
        metric = np.diag(weights)
    else:
        metric = np.kron(np.eye(blocks), function.basis.gram())
        values, vectors = transformed(eigen, function._uncertain, (metric,))
        vectors, rows = vectors.linear(lambda all_of_them: all_of_them[..., :count]), function._rows(ages)
        functions = vectors.linear(lambda coefficients: rows @ coefficients)
    small = ROUNDING * np.abs(values.estimate).max()
    if values.draws is not None and vectors.draws is not None and functions.draws is not None:
        agrees = (vectors.draws * (metric @ vectors.estimate)).sum(-2, keepdims=True) >= 0
        # A replicate whose eigenvalue is zero has no such function.
        signs = np.where(np.abs(values.draws[:, None, :count]) > small, np.where(agrees, 1, -1), np.nan)
        functions = Uncertain(functions.estimate, functions.directions, signs * functions.draws)
        values = Uncertain(values.estimate, values.directions, values.draws * (np.abs(values.draws) > small) + 0.0)

    close = -np.diff(values.estimate) <= small
    return _Components(
        values.linear(lambda every: every[..., :count]),
        values.linear(lambda every: every.sum(-1, keepdims=True)),
        functions.linear(lambda columns: columns.mT),
        (np.abs(values.estimate) <= small)[:count],
        (np.r_[close, False] | np.r_[False, close])[:count],
    )


@dataclass(frozen=True)
class _OnGrid:
    """All eigenvalues, and the leading eigenfunctions on the grid and at other ages."""

    count: int

    def __call__(
        self, c: Array, weights: Array, grid: Array, others: Array, later: Array | None, others_later: Array | None
    ) -> tuple[Array, Array, Array]:
        within = surface(c, grid, grid, later)
        values, functions = grid_eigen(within, weights, jnp.vstack([within, surface(c, others, grid, others_later)]))
        return values, functions[: len(grid), : self.count], functions[len(grid) :, : self.count]
