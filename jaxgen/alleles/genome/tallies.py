"""Summaries of any number of tests in fixed memory: q-values, quantiles, and a few chosen rows."""

import numpy as np
from scipy.special import chdtri, erfc, log_ndtr

from jaxgen.inference.p_values import q_values

BINS, LARGEST_ROOT = 2**20, 40.0  # on the square root of the likelihood ratio; past 40, p underflows


def p_values(ratios: np.ndarray) -> np.ndarray:
    return erfc(np.sqrt(ratios / 2))


def minus_log10_p(ratios: np.ndarray) -> np.ndarray:
    return -(log_ndtr(-np.sqrt(ratios)) + np.log(2)) / np.log(10)


class Histogram:
    """Likelihood ratios in bins so fine that p changes by under 0.03% across one, down to p = 1e-14."""

    def __init__(self) -> None:
        self._counts = np.zeros(BINS, np.int64)
        self._least = np.full(BINS, np.inf)

    @property
    def total(self) -> int:
        return int(self._counts.sum())

    def add(self, ratios: np.ndarray) -> None:
        bins = bins_of(ratios)
        np.add.at(self._counts, bins, 1)
        np.minimum.at(self._least, bins, ratios)

    def q_by_bin(self) -> np.ndarray:
        """Benjamini and Hochberg's q. A bin takes its largest p, so q is never below the exact value."""
        filled, q = np.flatnonzero(self._counts), np.ones(BINS)
        q[filled] = q_values(p_values(self._least[filled]), self._counts[filled])
        return q

    def at_ranks(self, ranks: np.ndarray) -> np.ndarray:
        """The ratios at these ranks, where 1 is the largest."""
        return self._least[::-1][np.searchsorted(np.cumsum(self._counts[::-1]), ranks)]

    def inflation(self) -> float:
        if not (total := self.total):
            return np.nan
        return float(self.at_ranks(np.array([(total + 1) // 2, total // 2 + 1])).mean() / chdtri(1, 0.5))

    def qq(self, points: int = 400) -> dict[str, np.ndarray]:
        total = self.total
        ranks = np.unique(np.geomspace(1, total, points).round().astype(int)) if total else np.zeros(0, int)
        expected = -np.log10((ranks - 0.5) / max(total, 1))
        return {"rank": ranks, "expected": expected, "observed": minus_log10_p(self.at_ranks(ranks))}


def bins_of(ratios: np.ndarray) -> np.ndarray:
    return np.minimum(np.sqrt(ratios) * (BINS / LARGEST_ROOT), BINS - 1).astype(int)


class SmallestKeys:
    """Keeps the rows with the smallest keys. With hashes for keys, that is a sample that ignores the input's order."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._keys: np.ndarray | None = None
        self.columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return 0 if self._keys is None else len(self._keys)

    def offer(self, keys: np.ndarray, **columns: np.ndarray) -> None:
        if self._keys is not None:
            rows = keys < self._keys[-1] if len(self) == self._size else slice(None)
            keys = np.concatenate([self._keys, keys[rows]])
            columns = {name: np.concatenate([self.columns[name], column[rows]]) for name, column in columns.items()}
        kept = np.argsort(keys, kind="stable")[: self._size]
        self._keys, self.columns = keys[kept], {name: column[kept] for name, column in columns.items()}
