import jax
import numpy as np
import pytest

from jaxgen.numerics import small


def definite(k):
    root = np.random.default_rng(k).normal(size=(5, k, k + 2))
    return root @ root.mT


@pytest.mark.parametrize("k", [1, 2, 7])
def test_factors_solves_and_eigenvalues_match_lapack(k):
    a, b = definite(k), np.random.default_rng(0).normal(size=(5, k))
    factor, logdet, solution, (values, vectors) = jax.jit(
        lambda a: (small.cholesky(a), small.logdet(a), small.solve(a, b), small.eigh(a))
    )(a)
    np.testing.assert_allclose(factor, np.linalg.cholesky(a), atol=1e-11)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(a)[1], atol=1e-11)
    np.testing.assert_allclose(solution, np.linalg.solve(a, b[..., None])[..., 0], atol=1e-10)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(a)[:, ::-1], atol=1e-11)
    np.testing.assert_allclose(a @ vectors, vectors * values[:, None], atol=1e-11)


def test_derivatives_match_finite_differences():
    a, direction = definite(5)[:2]
    weights = np.arange(25.0).reshape(5, 5)

    def mixture(a):
        values, vectors = small.eigh(a)
        return ((small.cholesky(a) + vectors) * weights).sum() + values[0]

    both = jax.jit(jax.value_and_grad(mixture))
    expected = (both(a + 1e-6 * direction)[0] - both(a - 1e-6 * direction)[0]) / 2e-6
    np.testing.assert_allclose((both(a)[1] * direction).sum(), expected, rtol=1e-6)


def test_eigenvalues_of_traits_in_small_units_keep_their_digits():
    units = 10.0 ** np.array([-3, 3, -6, 0, 6])
    a = definite(5)[0] * np.outer(units, units)
    values = jax.jit(small.eigh)(a)[0]
    assert np.log(values).sum() == pytest.approx(np.linalg.slogdet(definite(5)[0])[1] + 2 * np.log(units).sum())
    assert 1 / values[-1] == pytest.approx(np.linalg.norm(np.linalg.inv(definite(5)[0]) / np.outer(units, units), 2))


def test_the_derivative_is_finite_at_tied_eigenvalues():
    slopes = jax.jit(jax.jacfwd(small.eigh))(np.diag([2.0, 1.0, 1.0]))
    assert np.isfinite(slopes[1]).all()
    np.testing.assert_allclose(slopes[0].sum(0), np.eye(3), atol=1e-14)
