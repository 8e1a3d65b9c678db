import jax
import numpy as np
import pytest
from scipy import stats

from jaxgen.core.errors import InputError
from jaxgen.numerics.wishart import bartlett, bartlett_factor, normal_deviates, semidefinite_factor, wishart

COUNT = 100_000
FULL = np.array([[4.0, 1.0, -0.5], [1.0, 2.0, 0.6], [-0.5, 0.6, 1.0]])
SINGULAR = np.outer([1.0, 2.0, 0.0], [1.0, 2.0, 0.0]) + np.diag([0.0, 0.0, 3.0])


@pytest.mark.parametrize(("expectation", "df"), [(FULL, 1), (FULL, 2), (FULL, 2.5), (FULL, 9), (SINGULAR, 400)])
def test_the_first_two_moments(expectation, df):
    draws = np.asarray(wishart(jax.random.key(1), np.broadcast_to(expectation, (COUNT, 3, 3)), df))
    errors = (draws - expectation).reshape(COUNT, 9)
    pairs = np.einsum("ik,jl->ijkl", expectation, expectation)
    covariance = (pairs + pairs.swapaxes(2, 3)).reshape(9, 9) / df
    products = errors[:, :, None] * errors[:, None, :]
    assert (np.abs(errors.mean(0)) < 4.5 * errors.std(0) / COUNT**0.5).all()
    assert (np.abs(products.mean(0) - covariance) < 4.5 * products.std(0) / COUNT**0.5).all()
    rank = min(np.ceil(df), np.linalg.matrix_rank(expectation))
    assert np.median(np.linalg.matrix_rank(draws[:100])) == rank


@pytest.mark.parametrize("df", [1, 2, 5, 99, 10**6])
def test_the_diagonal_is_a_chi_square_quantile(df):
    normals = np.linspace(-5.4, 5.4, 201)
    found = df * np.asarray(bartlett_factor(normals[:, None], bartlett(df, 1)))[:, 0, 0] ** 2
    np.testing.assert_allclose(found, stats.chi2.ppf(stats.norm.cdf(normals), df), rtol=1e-4)


def test_deviates_are_normal_and_independent_within_and_between_keys():
    keys = jax.vmap(jax.random.key)(np.arange(COUNT))  # Neighbouring seeds are the hardest case.
    deviates = np.asarray(jax.jit(jax.vmap(lambda key: normal_deviates(key, (6,))))(keys))
    assert stats.kstest(deviates.ravel(), "norm").pvalue > 0.001
    neighbours = np.hstack([deviates[1:], deviates[:-1]])
    correlations = np.corrcoef(np.hstack([neighbours, neighbours**2]).T)
    assert np.abs(correlations - np.eye(24)).max() < 4.5 / COUNT**0.5


@pytest.mark.parametrize("size", [2, 6])
def test_a_singular_matrix_in_mixed_units_has_a_factor(size):
    root = np.random.default_rng(0).normal(size=(size, size // 2)) * np.logspace(-4, 4, size)[:, None]
    factor = np.asarray(semidefinite_factor(root @ root.T))
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, rtol=1e-9)
    assert (np.diag(factor) > 0).sum() == size // 2


def test_impossible_degrees_of_freedom_are_refused():
    with pytest.raises(InputError, match="degrees of freedom"):
        wishart(jax.random.key(0), FULL, 1.5)
