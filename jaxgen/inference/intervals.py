"""The one percentile rule, and normal limits."""

import warnings
from statistics import NormalDist

import numpy as np


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided normal interval reaches each way."""
    return NormalDist().inv_cdf((1 + level) / 2)


def percentile_interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower limit, the upper limit and the standard deviation of `draws` (replicates, ...).

    Of B draws, the quantile p is the (B + 1) p-th smallest, interpolated (Davison & Hinkley 1997), so a further draw
    falls inside with probability `level`. NaN is left out, and fewer than two draws give NaN. An infinite draw, as of
    a ratio, counts as an extreme one; NumPy's quantiles turn to NaN beside it.
    """
    count = (~np.isnan(draws)).sum(0)
    if len(draws) < 2:
        return (np.full(count.shape, np.nan),) * 3
    ranks = np.multiply.outer([(1 - level) / 2, (1 + level) / 2], count + 1).round(9)
    places, ordered = np.clip(ranks, 1, np.maximum(count, 1)) - 1, np.sort(draws, axis=0)
    below, above = (np.take_along_axis(ordered, near(places).astype(int), 0) for near in (np.floor, np.ceil))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        limits = np.where(below == above, below, (1 - places % 1) * below + places % 1 * above)
        return *np.where(count > 1, limits, np.nan), np.nanstd(draws, 0, ddof=1)
