from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

from jaxgen.alleles import kernels
from jaxgen.alleles.locus import models, search
from jaxgen.core.errors import InputError
from jaxgen.numerics.special import log_gamma
from tests.alleles.cases import SCAN_COUNTS, SCAN_DESIGN, SCAN_TIMES, TIMES, W_A, W_B, C, beta_filter, path
from tests.lowering import assert_batched_on_a_gpu

START, COUNTS, DEPTHS = np.array([0.2, 0.8]), np.column_stack([C, 300 - C]) * 1.0, np.full(14, 80.0)
frequency_path = jax.jit(kernels.frequency_path, static_argnames="generations")
drift_loglik = jax.jit(partial(kernels.drift_loglik, **SCAN_DESIGN))
drift_fit = jax.jit(partial(kernels.drift_fit, **SCAN_DESIGN))


def test_published_paths_with_a_fractional_time():
    found = frequency_path(W_A, START, np.array([1, 2.5, 5, 10]), generations=10)
    assert_allclose(found[:, 0], [0.281402, 0.409785, 0.589527, 0.780830], atol=1e-6)
    found = frequency_path(W_B, np.array([0.6, 0.3, 0.1]), np.array([1, 10]), generations=10)
    assert_allclose(found, [[0.569767, 0.322674, 0.107558], [0.446230, 0.378587, 0.175183]], atol=1e-6)


def test_alleles_with_equal_rows_act_as_one():
    three = np.array([[0.9, 1.3, 1.3], [1.3, 0.8, 0.8], [1.3, 0.8, 0.8]])
    for fitness, start in ((three, np.array([0.2, 0.5, 0.3])), (three[:2, :2], START)):
        assert frequency_path(fitness, start, np.array([1, 5]), generations=10)[1, 0] == pytest.approx(
            0.425175, abs=1e-6
        )


def test_a_very_rare_allele_survives_thousands_of_generations():
    fitness, start = np.array([[1.0, 1.01], [1.01, 1.02]]), np.array([1.0, 1e-40])
    assert_allclose(kernels.frequency_path(fitness, start, [5000]), path(fitness, start, [5000]), rtol=1e-9)


def test_times_out_of_reach_are_refused_or_nan():
    with pytest.raises(InputError, match="negative"):
        kernels.frequency_path(W_A, START, [-1])
    with pytest.raises(InputError, match="generations"):
        frequency_path(W_A, START, np.array([1.0]))
    assert np.isnan(frequency_path(W_A, START, np.array([1, 2.5, 5, 11]), generations=10)[-1]).all()


def test_loglik_under_jit_grad_and_vmap():
    def loglik(free):
        return kernels.loglik(kernels.fitness_matrix(free), START, TIMES, COUNTS)

    points = np.array([[0.965732, 1.472020], [1, 1], [1 + 1e-6, 1], [1 - 1e-6, 1]])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(loglik)))(points))
    assert_allclose(values[:2], [-1208.448091, -1828.155290], atol=1e-6)
    assert_allclose(slopes[0], 0, atol=0.01)
    assert slopes[1, 0] == pytest.approx((values[2] - values[3]) / 2e-6, rel=1e-6)


def test_zero_frequencies():
    function = jax.jit(jax.value_and_grad(lambda w, counts: kernels.loglik(w, np.array([0.0, 1.0]), [3], counts)))
    value, slope = function(W_A, np.array([[0.0, 9.0]]))
    assert value == 0 and np.isfinite(slope).all()
    assert function(W_A, np.array([[1.0, 9.0]]))[0] == -np.inf


def information(free):
    return kernels.information(
        lambda w: kernels.frequency_path(kernels.fitness_matrix(w), START, TIMES), free, np.full(6, 300.0)
    )


def test_information_at_the_estimate_and_at_no_selection():
    found = jax.jit(jax.vmap(information))(np.array([[0.965732, 1.472020], [1.0, 1.0]]))
    assert_allclose(found[0], [[2899.114, 1204.514], [1204.514, 701.883]], rtol=1e-5)
    assert_allclose(found[1], [[17472, 24460.8], [24460.8, 34245.12]], rtol=1e-12)
    assert np.isfinite(jax.jit(jax.grad(lambda w: information(w).sum()))(np.ones(2))).all()


@pytest.mark.parametrize("k", [2, 3, 4])
def test_information_has_rank_k_minus_one_without_selection(k):
    start = np.arange(1, k + 1) / (k * (k + 1) / 2)

    def frequencies(free):
        return kernels.frequency_path(kernels.fitness_matrix(free), start, TIMES)

    found = jax.jit(partial(kernels.information, frequencies))(np.ones(k * (k + 1) // 2 - 1), np.full(6, 300.0))
    assert np.linalg.matrix_rank(np.asarray(found), tol=1e-6) == k - 1


def test_wright_fisher_has_the_variance_of_drift():
    keys, start = jax.random.split(jax.random.key(0), 4000), np.array([0.5, 0.3, 0.2])
    found = np.asarray(
        jax.jit(jax.vmap(lambda key: kernels.wright_fisher(key, np.ones((3, 3)), start, [10], 20)))(keys)
    )
    assert_allclose(found.mean(0)[0], start, atol=0.012)
    assert_allclose(found.var(0)[0], start * (1 - start) * (1 - (1 - 1 / 40) ** 10), rtol=0.08)


def test_log_gamma_matches_scipy():
    z = np.geomspace(1e-12, 1e9, 500)
    assert_allclose(jax.jit(log_gamma)(z) + np.log(2 * np.pi) / 2, gammaln(z), rtol=1e-14, atol=1e-11)


def test_published_drift_likelihoods():
    pooled = kernels.effective_counts(SCAN_COUNTS, DEPTHS, 50.0)
    found = [drift_loglik(s, 300.0, *data) for data in ((SCAN_COUNTS, DEPTHS), pooled) for s in (0.0, 0.05)]
    assert_allclose(found, [-640.678375, -633.994561, -361.991700, -356.050912], atol=1e-6)


@pytest.mark.parametrize("count", [-1.0, -0.2, 1e3, np.nan])
def test_a_count_that_cannot_be_has_no_likelihood_and_no_estimate(count):
    counts = np.r_[SCAN_COUNTS[:-1], count]
    assert np.isnan(drift_loglik(0.05, 300.0, counts, DEPTHS))
    assert np.isnan(drift_loglik(0.05, 300.0, DEPTHS + 0.1, DEPTHS))
    found = drift_fit(300.0, counts, DEPTHS)
    assert np.isnan([found.s, found.se, found.likelihood_ratio]).all() and not found.converged


def test_drift_likelihood_under_grad_and_vmap_with_uneven_times_and_a_missing_start():
    times, x, n = np.array([0, 3, 4, 11, 0, 5, 9]), np.array([9, 12, 20, 31, 0, 2, 0.0]), np.full(7, 40.0)
    n[4], order, s = 0, np.array([3, 6, 0, 5, 1, 4, 2]), np.array([-0.3, 0.0, 0.4])
    design = {"replicates": np.array([0, 0, 0, 0, 1, 1, 1])[order], "generations": times[order], "h": 0.2}

    def expected(s):
        return beta_filter(s, 50, x[:4], n[:4], times[:4], 0.2) + beta_filter(s, 50, x[5:], n[5:], times[5:], 0.2)

    function = jax.value_and_grad(lambda s: kernels.drift_loglik(s, 50.0, x[order], n[order], **design))
    values, slopes = jax.jit(jax.vmap(function))(s)
    assert_allclose(values, expected(s), atol=1e-9)
    assert_allclose(slopes, (expected(s + 1e-6) - expected(s - 1e-6)) / 2e-6, rtol=1e-6)


def test_single_precision_is_refused():
    with pytest.raises(InputError, match="float64"):
        kernels.loglik(W_A.astype(np.float32), START, TIMES, COUNTS)
    with pytest.raises(InputError, match="float64"):
        kernels.drift_loglik(0.0, 300.0, SCAN_COUNTS.astype(np.float32), DEPTHS, **SCAN_DESIGN)


PROBLEM = search.LocusProblem(models.built_in("general", 2, 0), TIMES * 1.0, START[None], 12, False)
LOWERED = {
    "frequency_path": lambda x: kernels.frequency_path(W_A * x, START, TIMES),
    "loglik": jax.grad(lambda x: kernels.loglik(kernels.fitness_matrix(jnp.full(2, x)), START, TIMES, COUNTS)),
    "information": lambda x: information(jnp.full(2, x)),
    "wright_fisher": lambda x: kernels.wright_fisher(jax.random.key(0), W_A * x, START, SCAN_TIMES, 50),
    "drift_loglik": jax.grad(lambda x: drift_loglik(x, 300.0, *kernels.effective_counts(SCAN_COUNTS, DEPTHS, x))),
    "drift_fit": lambda x: kernels.drift_fit(x, SCAN_COUNTS, DEPTHS, **SCAN_DESIGN).s,
    "refit": lambda x: search._maximise((jnp.full(3, x), COUNTS[None], None), PROBLEM, 1e-6, 20).loglik,
}


@pytest.mark.parametrize("name", LOWERED)
def test_kernels_lower_for_cuda(name):
    assert_batched_on_a_gpu(LOWERED[name], np.ones(4))
