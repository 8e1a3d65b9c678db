"""Every public kernel with and without `jit`, and with arguments of a wrong shape; and the likelihoods' gradients."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

from jaxgen import InputError
from jaxgen.alleles import kernels as alleles
from jaxgen.covfun import kernels as covfun
from jaxgen.evolution import kernels as evolution

RNG, KEY = np.random.default_rng(0), jax.random.key(0)


def definite(order, *stack):
    root = RNG.normal(size=(*stack, order, order + 3))
    return root @ root.mT / (order + 3)


G, P, PHI, V = definite(3), 3 * np.eye(3) + definite(3), RNG.normal(size=(3, 2)), definite(6)
DF, BETA, AGES, SIZES = np.array([30.0, 90]), RNG.normal(size=3), np.array([0.0, 1, 3]), RNG.normal(size=(20, 3))
W, START, TIMES = np.array([[0.9, 1.2], [1.2, 0.7]]), np.array([0.2, 0.8]), np.array([0.5, 2.5, 4.2])
COUNTS, DEPTHS = np.array([9.0, 14, 22, 27]), np.array([40.0, 50, 45, 40])
SAMPLES = {"replicates": (0, 0, 0, 0), "generations": (0, 2, 4, 8)}
DESIGN = evolution.halfsib_design(10, 3, 4, environments=1, traits=3)
STRATA = evolution.Strata(G / 4, G / 3, P)
PLACES = evolution.Environments(RNG.normal(size=(3, 1)), RNG.normal(size=(3, 1)), 9 + definite(1, 3), np.ones(3) / 3)
ONE_EACH, SQUARES = 1 + definite(1, 3), np.stack([P + G, P])


def shares(theta):
    return jax.nn.softmax(jnp.outer(TIMES, theta[:2]) + theta[2:].sum())


# Each has a function and its arrays. Any other argument is bound.
KERNELS = {
    "alleles.drift_fit": (partial(alleles.drift_fit, **SAMPLES), 200.0, COUNTS, DEPTHS),
    "alleles.drift_loglik": (
        lambda *arrays: alleles.drift_loglik(*arrays[:4], h=arrays[4], **SAMPLES),
        *(0.1, 200.0, COUNTS, DEPTHS, 0.3),
    ),
    "alleles.effective_counts": (alleles.effective_counts, COUNTS, DEPTHS, DEPTHS / 2),
    "alleles.fitness_matrix": (alleles.fitness_matrix, START),
    "alleles.frequency_path": (partial(alleles.frequency_path, times=TIMES), W, START),
    "alleles.information": (partial(alleles.information, shares), START, DEPTHS[:3]),
    "alleles.loglik": (partial(alleles.loglik, generations=5), W, START, TIMES, RNG.uniform(5, 30, (3, 2))),
    "alleles.sample_counts": (partial(alleles.sample_counts, KEY), np.tile(START, (4, 1)), DEPTHS),
    "alleles.wright_fisher": (lambda w, start, ne: alleles.wright_fisher(KEY, w, start, TIMES, ne), W, START, 50.0),
    "covfun.asymmetric_coefficients": (covfun.asymmetric_coefficients, BETA),
    "covfun.asymmetric_design": (covfun.asymmetric_design, PHI),
    "covfun.bend": (covfun.bend, G - 0.3 * np.eye(3), P),
    "covfun.census_rates": (covfun.census_rates, AGES, SIZES, SIZES[:, :2] ** 2, np.ones(20)),
    "covfun.early_prediction": (covfun.early_prediction, G[:2], P, BETA),
    "covfun.eigen": (covfun.eigen, G, P),
    "covfun.eigenvalue_test": (partial(covfun.eigenvalue_test, count=1), G, V, P),
    "covfun.full_fit": (covfun.full_fit, G, P),
    "covfun.gls": (covfun.gls, SIZES[:6], SIZES[6:12, 0], V),
    "covfun.gradient_density": (covfun.gradient_density, AGES, covfun.Rates(*RNG.uniform(size=(4, 2)))),
    "covfun.grid_eigen": (covfun.grid_eigen, G, 1 + AGES, G[:2]),
    "covfun.mean_square_covariance": (covfun.mean_square_covariance, G, 9.0),
    "covfun.parent_offspring_estimate": (covfun.parent_offspring_estimate, G / 2, P + G, P, 59.0),
    "covfun.regression_gradient": (covfun.regression_gradient, SIZES, RNG.uniform(size=20)),
    "covfun.response": (covfun.response, W, PHI, PHI, BETA),
    "covfun.sib_estimate": (covfun.sib_estimate, SQUARES, DF, np.array([0.4, -0.4])),
    "covfun.surface": (covfun.surface, W, PHI, PHI, np.tri(3, dtype=bool)),
    "covfun.symmetric_design": (covfun.symmetric_design, PHI),
    "covfun.unvech": (covfun.unvech, BETA),
    "covfun.vech": (covfun.vech, G),
    "covfun.wishart_deviance": (covfun.wishart_deviance, SQUARES, SQUARES + G / 3, DF),
    "covfun.wishart_fit": (lambda *arrays: covfun.wishart_fit(*arrays)[:5], SQUARES, DF, np.array([2.5, 0]), PHI, W),
    "evolution.clip": (evolution.clip, G - 0.5 * np.eye(3)),
    "evolution.draw_mean_squares": (partial(evolution.draw_mean_squares, KEY, design=DESIGN), STRATA),
    "evolution.halfsib_loglik": (partial(evolution.halfsib_loglik, design=DESIGN), STRATA, STRATA._replace(sire=P)),
    "evolution.log_mean_fitness": (evolution.log_mean_fitness, BETA, ONE_EACH, PLACES),
    "evolution.mean_path": (lambda *a: evolution.mean_path(*a[:3], 2, drift=a[3]), G, ONE_EACH, PLACES, SIZES[:2]),
    "evolution.path_distance": (evolution.path_distance, SIZES[:2], SIZES[2:4], SQUARES),
    "evolution.selection_gradient": (evolution.selection_gradient, BETA, ONE_EACH, PLACES),
    "evolution.simultaneous_region": (evolution.simultaneous_region, SIZES[:2], RNG.normal(size=(30, 2, 3)), 0.9),
    "evolution.wishart": (partial(evolution.wishart, KEY, df=5), G),
    **{
        f"evolution.{name}": (partial(getattr(evolution, name), design=DESIGN), STRATA)
        for name in ("estimate_components", "expected_mean_squares", "genetic_and_phenotypic")
    },
    **{
        f"evolution.{name}": (getattr(evolution, name), G, BETA)
        for name in [
            "autonomy",
            "conditional_evolvability",
            "evolvability",
            "respondability",
            "response",
            "response_angle",
        ]
    },
}
# These have no fixed length, or are not read. A number stands in their place.
ANY_LENGTH = {(f"alleles.{name}", 0) for name in ("information", "sample_counts")} | {
    (f"covfun.{name}", 0) for name in ("asymmetric_design", "symmetric_design", "gls", "regression_gradient")
}
NOT_READ = {("evolution.log_mean_fitness", 2), ("evolution.selection_gradient", 2)}
ANY_SHAPE = {("evolution.simultaneous_region", 2)}


def test_every_kernel_is_listed():
    subjects = {"alleles": alleles, "covfun": covfun, "evolution": evolution}
    public = {f"{subject}.{name}" for subject, module in subjects.items() for name in module.__all__ if name.islower()}
    assert public - set(KERNELS) == {"evolution.halfsib_design"}


@pytest.mark.slow
class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*KERNELS)
    def test_numpy_arguments_give_what_a_batch_of_one_does(self, name):
        function, *arrays = KERNELS[name]
        found = self.variant(function)(*arrays)
        batch = jax.jit(jax.vmap(function))(*jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays))
        chex.assert_tree_all_finite(found)
        chex.assert_trees_all_close(found, jax.tree.map(lambda leaf: leaf[0], batch), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", KERNELS)
def test_each_wrong_shape_is_an_input_error(name):
    function, *arrays = KERNELS[name]
    leaves, tree = jax.tree.flatten(arrays)
    for at, leaf in enumerate(leaves):
        if (name, at) in NOT_READ | ANY_SHAPE:
            continue
        wrong = 1.0 if (name, at) in ANY_LENGTH else np.ones((*np.shape(leaf)[:-1], 7), np.result_type(leaf))
        with pytest.raises(InputError):
            jax.eval_shape(function, *tree.unflatten([*leaves[:at], wrong, *leaves[at + 1 :]]))


def test_shapes_that_broadcast_to_a_meaning_are_taken():
    contrasts = np.array([[0.4, -0.4], [0.1, 0.9]])
    np.testing.assert_allclose(covfun.sib_estimate(SQUARES, DF, contrasts)[0], [0.4 * G, P + 0.1 * G], atol=1e-12)
    number, matrix = (evolution.expected_mean_squares(STRATA._replace(dam=none), DESIGN) for none in (0.0, 0 * G))
    np.testing.assert_allclose(number, matrix)
    one, each = (evolution.path_distance(SIZES[:2], SIZES[2:4], spread) for spread in (P, np.stack([P, P])))
    assert one == pytest.approx(each)


def test_the_message_gives_the_shape_and_the_sizes_that_are_known():
    with pytest.raises(InputError, match=r"In gls, `values` must have the shape \(m\), where m = 6; it has \(5,\)"):
        covfun.gls(SIZES[:6], np.ones(5))
    with pytest.raises(InputError, match=r"`fitness` must have the shape \(k, k\), where k = 2"):
        alleles.frequency_path(lambda *_: np.eye(3), START, TIMES)


@pytest.mark.parametrize("name", [name for name in KERNELS if "loglik" in name or "deviance" in name or "_fit" in name])
def test_the_gradient_in_every_leaf_of_a_likelihood_or_its_maximum(name):
    function, *arrays = KERNELS[name]
    leaves, tree = jax.tree.flatten(arrays)

    @jax.jit
    def total(leaves):
        results = [leaf for leaf in jax.tree.leaves(function(*tree.unflatten(leaves))) if leaf.dtype == float]
        return sum(jnp.sum(leaf * (1 + place)) for place, leaf in enumerate(results))

    gradients = jax.device_get(jax.jit(jax.grad(total))(leaves))
    for at, leaf in enumerate(leaves):
        change = leaf * RNG.normal(size=np.shape(leaf))
        if np.ndim(leaf) > 1 and leaf.shape[-1] == leaf.shape[-2]:
            change += change.mT
        ahead, behind = (total([*leaves[:at], leaf + step * change, *leaves[at + 1 :]]) for step in (1e-5, -1e-5))
        assert (gradients[at] * change).sum() == pytest.approx(float(ahead - behind) / 2e-5, rel=2e-3, abs=1e-3)
