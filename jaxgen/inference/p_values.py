"""P-values from simulation, and their adjustment for many tests."""

import numpy as np


def simulated_p(statistic: float, simulated: np.ndarray, tie: float = 1e-6) -> float:
    """Return the share of replicates, NaN apart, that reach `statistic` less `tie`.

    The data count as one more replicate (Davison & Hinkley 1997), and so do ties, which are common at zero.
    """
    used = simulated[~np.isnan(simulated)]
    return (1 + int((used >= statistic - tie).sum())) / (1 + len(used)) if len(used) else np.nan


def q_values(p: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
    """Return the least false discovery rate at which each test is significant (Benjamini & Hochberg 1995).

    `counts` say how many tests share each p, so that a histogram can stand for a genome. NaN is no test.
    """
    order, q = np.argsort(p)[: np.isfinite(p).sum()], np.full(len(p), np.nan)
    ranks = np.cumsum(np.ones(len(order)) if counts is None else counts[order])
    q[order] = np.minimum.accumulate((p[order] * ranks[-1:] / ranks)[::-1])[::-1]
    return q
