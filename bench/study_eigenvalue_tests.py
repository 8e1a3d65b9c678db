"""How often the two tests of a zero eigenvalue reject a true null, at a nominal 5%, in a half-sib design."""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.stats

from bench.harness import Row
from bench.speed_kirkpatrick_meyer import BASIS, TRUTH
from jaxgen.core.precision import in_float64
from jaxgen.covfun import kernels
from jaxgen.runner.replicates import run_batched

PHI = BASIS.values([2, 3, 4])
PHENOTYPIC = np.array([[1000.0, 800, 650], [800, 1600, 1100], [650, 1100, 1300]])
OFFSPRING = 10


def statistics(mean_squares: jax.Array, df: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Wald statistic and the 1990 paper's, with the sampling covariance estimated from the same data."""
    genetic, covariance = kernels.sib_estimate(mean_squares, df, np.array([4.0, -4.0]) / OFFSPRING)
    # The full fit is linear in the entries, and needs no weights.
    to_coefficients = kernels.symmetric_design(np.linalg.inv(PHI))
    coefficients = kernels.unvech(to_coefficients @ kernels.vech(genetic))
    return kernels.eigenvalue_test(coefficients, to_coefficients @ covariance @ to_coefficients.T, np.eye(3), 1)[:2]


@in_float64
def rejection_rates(sires: int, count: int) -> np.ndarray:
    """The truth is the mouse covariance function without its third component."""
    values, vectors = np.linalg.eigh(TRUTH)
    genetic = PHI @ (vectors[:, 1:] * values[1:]) @ vectors[:, 1:].T @ PHI.T
    means = PHENOTYPIC + (OFFSPRING - 1) * genetic / 4, PHENOTYPIC - genetic / 4
    df, rng = np.array([sires - 1.0, sires * (OFFSPRING - 1.0)]), np.random.default_rng(1990)
    squares = [scipy.stats.wishart(f, mean / f).rvs(count, rng) for f, mean in zip(df, means, strict=True)]
    found = run_batched(statistics, np.stack(squares, axis=1), args=(df,))
    return (np.array(found) > scipy.stats.chi2.isf(0.05, 1)).mean(1)


def measure(quick: bool) -> Iterator[Row]:
    count = 2_000 if quick else 100_000
    for sires in (100, 2000):
        wald, paper = 100 * rejection_rates(sires, count)
        work = f"Zero eigenvalue rejected, {sires:,} sires, {count:,} data sets"
        yield Row(work, f"Wald: {wald:.1f}%", f"the 1990 test: {paper:.1f}%", "nominal 5%", None)
