"""The parts of a fit: one term's covariance, an estimate with its error, and the fixed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgen.numerics.bases import Basis


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array, with its delta-method standard error. An error that does not exist is NaN."""

    estimate: Any
    se: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Component:
    """One term's q x q covariance. Errors are NaN for a term that was held or that ended on the boundary.

    Attributes:
        kind: "genetic", "iid", "dominance", "related" or "residual".
        labels: The q coefficients: by role (animal, dam), then trait, then basis function.
        eigenvalues: All q, falling. Those past the rank are zero.
        eigenvectors: In columns, each with its largest entry positive.
        rank: The rank of the estimate.
        boundary: Whether that is below the rank that was fitted, or a specific variance is zero.
        held: Whether the matrix was given and not estimated.
        zeros: The entries (i, j) held at zero because the records say nothing about them.
        factor: L (q, m), with covariance L L'. A residual's covariance also has a tiny floor.
        spread: (q, m, p). Its estimate varies as `factor + spread @ z`, with one standard normal z for all terms.
        traits: The positions of the traits that the term acts on.
        slots: 2 for a direct and a maternal effect, else 1.
        basis: For a curve, its functions of the column `age_column`; `ages` are quantiles of the records' ages.
        parameters: The estimates of a user's `Structure`.
    """

    kind: str
    labels: tuple[str, ...]
    covariance: np.ndarray
    se: np.ndarray
    correlation: np.ndarray
    correlation_se: np.ndarray
    eigenvalues: np.ndarray
    eigenvalue_se: np.ndarray
    eigenvectors: np.ndarray
    eigenvector_se: np.ndarray
    rank: int
    boundary: bool
    held: bool
    zeros: tuple[tuple[int, int], ...]
    factor: np.ndarray
    spread: np.ndarray
    traits: tuple[int, ...]
    slots: int = 1
    basis: Basis | None = None
    age_column: str | None = None
    ages: np.ndarray | None = None
    parameters: Estimate | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceCurve:
    """At an age, trait t's residual variance is multiplied by exp(coefficients[t] @ basis.values(age))."""

    basis: Basis
    age_column: str
    ages: np.ndarray
    coefficients: np.ndarray  # (k, basis size)
    spread: np.ndarray  # (k, basis size, p), as in `Component`


@dataclass(frozen=True, eq=False)
class WaldTest:
    """The test that all of a fixed term's effects on a trait are zero, given the other terms. It is asymptotic."""

    trait: str
    term: str
    statistic: float
    df: int
    p: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedEffects:
    """`estimate` and `se` are (names, traits), and NaN where a trait lacks the effect."""

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray
    tests: tuple[WaldTest, ...]
    aliased: dict[str, tuple[str, ...]]  # trait -> the columns that were dropped
