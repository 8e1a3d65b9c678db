"""Chi-square tests: of a fitted path against the counts, and of Hardy-Weinberg proportions."""

import heapq
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxgen.alleles.read import arguments
from jaxgen.core.errors import InputError

LEAST_EXPECTED = 5.0


@dataclass(frozen=True, eq=False)
class ChiSquare:
    """A statistic and its chi-square p-value, which is NaN without degrees of freedom."""

    statistic: float
    df: int
    p: float

    def __str__(self) -> str:
        return f"{self.statistic:.2f} on {self.df} df, " + (f"p = {self.p:.3g}" if self.df > 0 else "no p-value")


@dataclass(frozen=True, eq=False)
class GoodnessOfFit(ChiSquare):
    """Pearson's X2, the `parts` (k,) due to each allele, and the test after pooling rare classes."""

    parts: np.ndarray
    pooled: ChiSquare


def chi_square(statistic: float, df: int) -> ChiSquare:
    statistic = max(float(statistic), 0.0)
    return ChiSquare(statistic, int(df), float(chdtrc(df, statistic)) if df > 0 else np.nan)


def pearson(counts: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Each cell's part of X2, for counts and frequencies (..., k)."""
    expected = counts.sum(-1, keepdims=True) * frequencies
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(counts == expected, 0.0, (counts - expected) ** 2 / expected)


def goodness_of_fit(counts: np.ndarray, frequencies: np.ndarray, parameters: int) -> GoodnessOfFit:
    """Counts and fitted frequencies are (samples, k). An allele that cannot occur is no class."""
    parts = pearson(counts, frequencies).sum(0)
    whole = chi_square(parts.sum(), int(np.maximum((frequencies > 0).sum(1) - 1, 0).sum()) - parameters)
    statistic, df = 0.0, -parameters
    for observed, expected in zip(counts, counts.sum(1, keepdims=True) * frequencies, strict=True):
        classes = sorted(zip(expected.tolist(), observed.tolist(), strict=True))
        while len(classes) > 1 and classes[0][0] < LEAST_EXPECTED:
            first, second = heapq.heappop(classes), heapq.heappop(classes)
            heapq.heappush(classes, (first[0] + second[0], first[1] + second[1]))
        statistic += sum((seen - due) ** 2 / due for due, seen in classes)
        df += len(classes) - 1
    return GoodnessOfFit(whole.statistic, whole.df, whole.p, parts, chi_square(statistic, df))


def hardy_weinberg(genotype_counts: ArrayLike) -> ChiSquare:
    """Test counts of individuals, in the order 1/1, 1/2, ..., 1/k, 2/2, ..., against random mating."""
    if arguments.floats("Genotype counts", genotype_counts).ndim != 1:
        raise InputError("Give the genotype counts as one list: 1/1, 1/2, ..., 1/k, 2/2, ..., k/k.")
    counts = arguments.symmetric("Genotype counts", genotype_counts)
    if (counts % 1 > 0).any():
        raise InputError("Genotype counts must be whole numbers of individuals, not frequencies.")
    copies = counts.sum(1) + np.diag(counts)
    p, upper, k = copies / copies.sum(), np.triu_indices(len(counts)), int(np.count_nonzero(copies))
    return chi_square(pearson(counts[upper], (np.outer(p, p) * (2 - np.eye(len(p))))[upper]).sum(), k * (k - 1) // 2)
