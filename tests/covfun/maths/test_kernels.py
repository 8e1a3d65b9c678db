"""Every public kernel under jit, grad and vmap at once, and lowered for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench import speed_kirkpatrick_meyer as simulation, study_eigenvalue_tests
from jaxgen import covfun
from jaxgen.core.errors import InputError
from jaxgen.covfun import kernels as k
from tests.covfun.examples import MOUSE, PHENOTYPIC, WEEKS
from tests.lowering import assert_batched_on_a_gpu, lowered

G, P = MOUSE / 1000, PHENOTYPIC / 1000
BASIS = covfun.legendre(3, (2, 4))
PHI, DF = BASIS.values(WEEKS), np.array([99.0, 900.0])
LATER = np.tri(3, dtype=bool)
RNG = np.random.default_rng(0)
V = np.cov(RNG.normal(size=(6, 40)))
SIZES, BIRTHS = RNG.normal(size=(30, 3)), RNG.poisson(2, size=(30, 2)).astype(float)
DEAD = np.where(np.arange(30)[:, None] < [0, 4, 9], np.nan, 0.0)
AGES = np.array([0.0, 1, 3])


def squares(g):
    return jnp.stack([P + 2.25 * g, P - g / 4])


# Each takes a symmetric 3 x 3 matrix.
CALLS = {
    "vech": k.vech,
    "unvech": lambda g: k.unvech(g[0]),
    "mean_square_covariance": lambda g: k.mean_square_covariance(g, 9.0, divisor="unbiased"),
    "sib_estimate": lambda g: k.sib_estimate(squares(g), DF, np.array([0.4, -0.4])),
    "parent_offspring_estimate": lambda g: k.parent_offspring_estimate(g / 2, P + g, P, 59.0),
    "full_fit": lambda g: k.full_fit(g, BASIS.traced(np.array(WEEKS) + g[0] / 10)),
    "symmetric_design": k.symmetric_design,
    "asymmetric_design": k.asymmetric_design,
    "asymmetric_coefficients": lambda g: k.asymmetric_coefficients(k.vech(g)),
    "gls": lambda g: k.gls(k.symmetric_design(PHI[:, :2] + g[:, :2]), k.vech(g), V + g[0, 0] * np.eye(6)),
    "surface": lambda g: k.surface(jnp.tril(g), PHI, PHI, LATER),
    "bend": lambda g: k.bend(g, P, floor=0.1),
    "eigen": lambda g: k.eigen(g, P),
    "grid_eigen": lambda g: k.grid_eigen(g, np.array([0.5, 1, 0.5]), g[:2]),
    "eigenvalue_test": lambda g: k.eigenvalue_test(g, V, P, 2)[:2],
    "wishart_deviance": lambda g: k.wishart_deviance(squares(g), squares(G / 2), DF),
    "wishart_fit": lambda g: k.wishart_fit(squares(g), DF, np.array([2.5, 0]), PHI[:, :2], np.eye(2), rank=1)[:3],
    "regression_gradient": lambda g: k.regression_gradient(SIZES @ (P + g), BIRTHS[:, 0]),
    "census_rates": lambda g: k.census_rates(AGES, SIZES @ g + DEAD, BIRTHS),
    "gradient_density": lambda g: k.gradient_density(AGES, k.Rates(g[0, :2], g[1, :2], g[2, :2], g[2, 1:])),
    "response": lambda g: k.response(g, PHI, PHI, g[0]),
    "early_prediction": lambda g: k.early_prediction(g, P + g, g[0] + np.array([0, np.nan, 0])),
}


def test_every_kernel_is_covered():
    assert set(CALLS) == set(k.__all__) - {"Rates"}


@pytest.mark.parametrize("name", CALLS)
def test_kernel_transforms(name):
    direction = np.array([[1, 0.3, -0.2], [0.3, -0.5, 0.4], [-0.2, 0.4, 0.7]])

    def scalar(step):
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(CALLS[name](G + step * direction))])
        return flat @ np.cos(np.arange(len(flat)))

    batched, steps = jax.jit(jax.vmap(jax.value_and_grad(scalar))), np.array([0, 1e-5, -1e-5])
    # These run once, so optimising them would only cost time.
    values, slopes = map(np.asarray, batched.lower(steps).compile({"xla_backend_optimization_level": 0})(steps))
    assert abs(slopes[0]) > 1e-3
    assert slopes[0] == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-4)
    assert jax.eval_shape(lambda: scalar(0.0)).dtype == np.float64  # Plain NumPy arrays work too.
    # A GPU takes the batch in each library call. A CPU never does, since that can deadlock.
    assert_batched_on_a_gpu(jax.grad(scalar), steps)
    assert lowered(batched, steps, platform="cpu").batches("") <= {1}


def test_large_matrices_take_the_lapack_route_to_the_same_answers():
    rng = np.random.default_rng(1)
    design, values = np.c_[rng.normal(size=(70, 3)), np.zeros(70)], rng.normal(size=70)
    covariance = np.cov(rng.normal(size=(70, 300)))
    weighted = np.linalg.solve(covariance, design[:, :3]).T
    expected = np.linalg.solve(weighted @ design[:, :3], weighted @ values)
    assert_allclose(jax.jit(k.gls)(design, values, covariance).coefficients, [*expected, 0], atol=1e-12)
    several = np.stack([covariance] * 5)
    assert assert_batched_on_a_gpu(lambda own: k.gls(design, values, own), several).batches("potrf") == {5}
    assert assert_batched_on_a_gpu(lambda own: k.grid_eigen(own, values**2), several).batches("syevd") == {5}


def test_single_precision_is_refused_by_kernels_and_harmless_in_high_level_calls():
    with jax.enable_x64(False):
        with pytest.raises(InputError, match="float64"):
            k.eigen(jnp.eye(3), jnp.eye(3))
        result = covfun.fit(MOUSE, WEEKS)
        assert_allclose(result.fitted, MOUSE, rtol=1e-13)
        assert "Variance by age" in repr(result.function)


@pytest.mark.slow
def test_the_2004_simulation_reaches_the_closed_form_and_the_printed_errors():
    for rank in simulation.RANKS:
        fits = simulation.simulate(rank, 1000)
        coefficients, deviance = simulation.closed_form(fits["sample"], rank)
        assert fits["converged"].all()
        assert_allclose(fits["deviance"], deviance, atol=1e-6)
        assert_allclose(fits["coefficients"], coefficients, atol=0.05)
        errors = simulation.errors(fits["coefficients"], fits["error"], rank)
        assert errors["function error, %"] == pytest.approx(15.3, abs=0.9)
        assert errors["PC 1 angle, degrees"] == pytest.approx(2.72, abs=0.15)
        assert errors["eigenvalue 1 error, %"] == pytest.approx(13.8, abs=1.0)
    assert_allclose(simulation.multivariate_errors(fits["sample"]), [19.7, 5.5, 13.5, 0.9], atol=1.2)


def test_both_tests_of_a_zero_eigenvalue_are_liberal_in_a_small_design():
    assert_allclose(study_eigenvalue_tests.rejection_rates(100, 20_000), [0.086, 0.108], atol=0.012)
    assert_allclose(study_eigenvalue_tests.rejection_rates(2000, 20_000), [0.056, 0.064], atol=0.012)
