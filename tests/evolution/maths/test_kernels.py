import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxgen.core.errors import InputError
from jaxgen.evolution import kernels as k
from jaxgen.evolution.read.records import Families
from tests.evolution.cases import BEETLES, TWO_BY_TWO, arrays, beetle_records, plain_path
from tests.lowering import assert_batched_on_a_gpu

G, P, FLOURS = arrays(BEETLES)
DESIGN = k.halfsib_design(10, 2, 2, environments=2, traits=1)
TRUTH = k.Strata(G / 4, np.array(BEETLES["design"]["dam_covariance"]), np.diag([4.54, 1.74]))
path_of = jax.jit(k.mean_path, static_argnames=("generations", "selection"))


def test_beetle_fitness_and_gradient():
    start = FLOURS.start.ravel()
    fitness = np.exp(jax.jit(k.log_mean_fitness)(start, P, FLOURS))
    np.testing.assert_allclose(fitness, [0.32411183, 0.19846802], atol=1e-8)
    density = stats.norm(15, 6.84**0.5).pdf
    assert fitness[0] == pytest.approx(
        integrate.quad(lambda z: density(z) * np.exp(-((z - 40) ** 2) / 547.2), -9, 45)[0]
    )
    gradient = jax.jit(k.selection_gradient, static_argnames="selection")
    beta = gradient(start, P, FLOURS, selection="soft") / 0.5
    np.testing.assert_allclose(beta, [0.08914563, 0.13954617], atol=1e-8)
    np.testing.assert_allclose(gradient(start, P, FLOURS) / beta, [0.62021494, 0.37978506], atol=1e-8)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        (
            "hard",
            [15.45148236, 27.44734559, 17.17960720, 29.16833268, 19.17197140, 31.16836483, 39.26757627, 50.40599111],
        ),
        (
            "soft",
            [15.46459082, 27.48397614, 17.23207932, 29.32406492, 19.25026481, 31.42262279, 39.19366408, 50.44744915],
        ),
    ],
)
def test_beetle_paths(selection, expected):
    path = np.asarray(path_of(G, P, FLOURS, 500, selection=selection))
    np.testing.assert_allclose(path[[1, 5, 10, 500]].ravel(), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ("hard", [0.85445390, 0.34922933, 0.93566734, 1.25336050]),  # The misprinted determinant gives 0.87196559.
        ("soft", [0.85320790, 0.34934823, 0.93602366, 1.25441620]),
    ],
)
def test_two_traits_in_two_environments(selection, expected):
    np.testing.assert_allclose(path_of(*arrays(TWO_BY_TWO), 10, selection=selection)[10], expected, rtol=0, atol=1e-8)


def test_many_traits_and_environments_agree_with_the_plain_recursion():
    rng = np.random.default_rng(0)

    def covariance(*shape):
        root = rng.normal(size=shape)
        return root @ root.mT

    places = k.Environments(*rng.normal(size=(2, 3, 5)), covariance(3, 5, 40), np.array([0.2, 0.3, 0.5]))
    inputs = covariance(15, 4), covariance(3, 5, 9), places
    np.testing.assert_allclose(path_of(*inputs, 10), plain_path(*inputs), atol=1e-10)


def test_edge_cases_of_the_recursion():
    np.testing.assert_array_equal(path_of(0 * G, P, FLOURS, 10), np.tile([15, 27], (11, 1)))
    moved = path_of(np.outer([1.0, 2.0], [1.0, 2.0]), P, FLOURS, 10) - np.array([15, 27])
    np.testing.assert_allclose(moved[:, 1], 2 * moved[:, 0])
    # Fitness underflows in the only inhabited environment, and the empty one is at its optimum.
    far = FLOURS._replace(share=np.array([1.0, 0.0]), optimum=np.array([[1e4], [27.0]]))
    np.testing.assert_allclose(path_of(G, P, far, 10)[1] - far.start.ravel(), G[0] * (1e4 - 15) / 280.44)


def test_clip():
    np.testing.assert_allclose(k.clip(np.array([[1.0, 2.0], [2.0, 1.0]])), np.full((2, 2), 1.5))
    for size in (1, 2, 4, 9):
        matrices = np.random.default_rng(size).normal(size=(200, size, size))
        matrices = np.concatenate([matrices + matrices.mT, np.multiply.outer([0, 1, -1], np.eye(size))])
        values, vectors = np.linalg.eigh(matrices)
        expected = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
        np.testing.assert_allclose(jax.jit(k.clip)(matrices), expected, atol=1e-12)


def test_clip_of_a_larger_matrix_resolves_tiny_eigenvalues_and_has_a_derivative():
    axes, values = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0], np.array([3, 1e-9, 0, -1e-9, -2])
    direction, with_slope = np.arange(5.0) + np.arange(5.0)[:, None], jax.jit(lambda a, d: jax.jvp(k.clip, (a,), (d,)))
    found = with_slope(axes * values @ axes.T, direction)[0]
    np.testing.assert_allclose(found, axes * np.maximum(values, 0) @ axes.T, rtol=0, atol=1e-13)
    values = np.array([3, 1, 0.1, -0.5, -2])
    (_, slope), (up, _), (down, _) = (
        with_slope(axes * values @ axes.T + h * direction, direction) for h in (0, 1e-6, -1e-6)
    )
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-7)


def test_drawn_mean_squares_are_distributed_as_those_of_simulated_individuals():
    rng = np.random.default_rng(1)
    simulated = [Families(beetle_records(rng, 10)[..., None], (), "", ()).mean_squares() for _ in range(3000)]
    sire, dam, within = map(np.array, zip(*simulated, strict=True))
    draw = jax.jit(jax.vmap(k.draw_mean_squares, (0, None, None)))
    drawn = jax.device_get(draw(jax.random.split(jax.random.key(0), 20_000), TRUTH, DESIGN))
    pairs = [(sire[:, i, j], drawn.sire[:, i, j]) for i, j in ((0, 0), (0, 1), (1, 1))]
    pairs += [(dam[:, 0, 1], drawn.dam[:, 0, 1]), (within[:, 1, 0, 0], drawn.within[:, 1, 1])]
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > 0.002
    assert not drawn.within[:, 0, 1].any()


def test_the_likelihood_differs_from_wishart_densities_by_a_constant():
    squares = k.Strata(np.array([[9.0, 2], [2, 7]]), np.array([[6.0, 1], [1, 5]]), np.diag([4.0, 2]))

    def reference(components):
        sire, dam, within = k.expected_mean_squares(components, DESIGN)
        parts = [
            (9, squares.sire, sire),
            (10, squares.dam, dam),
            *((20, squares.within[i, i], within[i, i]) for i in (0, 1)),
        ]
        return sum(stats.wishart.logpdf(df * square, df, scale) for df, square, scale in parts)

    other, loglik = k.Strata(G, TRUTH.dam / 3, np.diag([3.0, 3.0])), jax.jit(k.halfsib_loglik)
    found = loglik(TRUTH, squares, DESIGN) - loglik(other, squares, DESIGN)
    assert found == pytest.approx(reference(TRUTH) - reference(other))


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_region_follows_its_definition(adjusted):
    paths = np.random.default_rng(2).normal(size=(200, 3, 2)).cumsum(1) @ [[1, 0.5], [0, 1]] + 0.3
    paths[7, 1, 0] = np.nan
    good = np.delete(paths, 7, 0)

    def distance(path, others):
        spread = [x.T @ x / len(x) if adjusted else np.cov(x.T) for x in others.swapaxes(0, 1)]
        return max(x @ np.linalg.solve(s, x) for x, s in zip(path, spread, strict=True))

    distances = [distance(path, np.delete(good, b, 0) if adjusted else good) for b, path in enumerate(good)]
    region = jax.jit(k.simultaneous_region, static_argnames="adjusted")(np.zeros((3, 2)), paths, adjusted=adjusted)
    assert region.cutoff == pytest.approx(np.sort(distances)[189])  # the 190th of 199
    assert np.isnan(region.distances[7])
    inside = [distance(path, good) <= region.cutoff + 1e-6 for path in good]
    np.testing.assert_array_equal(jax.jit(k.Region.contains)(region, good), inside)


def test_a_singular_region_uses_the_pseudo_inverse_and_excludes_what_is_off_its_range():
    covariance, distance = np.array([[[1.0, 2.0], [2.0, 4.0]]]), jax.jit(k.path_distance)
    assert distance(np.array([[3.0, 6.0]]), np.zeros((1, 2)), covariance) == pytest.approx(9)
    assert distance(np.array([[0.0, 0.01]]), np.zeros((1, 2)), covariance) > 1e5


def test_measures_of_g_against_their_formulas():
    big, beta = np.array(TWO_BY_TWO["G"]), np.array([1.0, -2.0, 0.5, 3.0])
    b = beta / np.linalg.norm(beta)
    e, c, r = b @ big @ b, 1 / (b @ np.linalg.solve(big, b)), np.linalg.norm(big @ b)
    measures = k.evolvability, k.conditional_evolvability, k.respondability, k.autonomy, k.response_angle
    everything = jax.jit(lambda *inputs: jnp.stack([measure(*inputs) for measure in measures]))
    np.testing.assert_allclose(everything(big, beta), [e, c, r, c / e, np.degrees(np.arccos(e / r))])
    flat = np.diag([2.0, 1, 1, 0])
    np.testing.assert_allclose(everything(flat, np.array([1.0, 0, 0, 0])), [2, 2, 2, 1, 0], atol=1e-9)
    np.testing.assert_allclose(everything(flat, np.array([1.0, 0, 0, 1])), [1, 0, 2**0.5, 0, 45])
    np.testing.assert_array_equal(everything(0 * flat, beta), [0, 0, 0, np.nan, np.nan])


KEY, BETA = jax.random.key(3), np.array([0.3, -0.1])
NOISE = np.random.default_rng(3).normal(size=(39, 2, 2))
SQUARES = k.expected_mean_squares(TRUTH, DESIGN)
# Each kernel as a function of one symmetric matrix.
OF_A_MATRIX = {
    "mean_path": lambda a: k.mean_path(a, P, FLOURS, 10),
    "log_mean_fitness": lambda a: k.log_mean_fitness(a[0], a[0, :, None, None], FLOURS),
    "selection_gradient": lambda a: k.selection_gradient(a[0], a[0, :, None, None], FLOURS),
    "wishart": lambda a: k.wishart(KEY, a, 1),
    "clip": lambda a: k.clip(a - 2 * np.eye(2)),
    "draw_mean_squares": lambda a: k.draw_mean_squares(KEY, TRUTH._replace(dam=a), DESIGN).sire,
    "estimate_components": lambda a: k.estimate_components(SQUARES._replace(dam=a), DESIGN).dam,
    "expected_mean_squares": lambda a: k.expected_mean_squares(TRUTH._replace(sire=a), DESIGN).sire,
    "genetic_and_phenotypic": lambda a: k.genetic_and_phenotypic(TRUTH._replace(sire=a), DESIGN)[1],
    "halfsib_loglik": lambda a: k.halfsib_loglik(TRUTH._replace(sire=a), SQUARES, DESIGN),
    "path_distance": lambda a: k.path_distance(BETA[None], np.zeros((1, 2)), a[None]),
    "simultaneous_region": lambda a: k.simultaneous_region(a, NOISE + G).cutoff,
    **{
        name: lambda a, name=name: getattr(k, name)(a, BETA)
        for name in (
            "response",
            "evolvability",
            "conditional_evolvability",
            "respondability",
            "autonomy",
            "response_angle",
        )
    },
}


def test_every_kernel_is_in_the_sweep():
    assert set(k.__all__) - set(OF_A_MATRIX) == {"Environments", "Region", "Strata", "halfsib_design"}


@pytest.mark.parametrize("name", OF_A_MATRIX)
def test_kernels_under_jit_grad_and_vmap_and_for_cuda(name):
    direction, step = np.array([[1.0, -0.3], [-0.3, 0.5]]), 1e-5
    batched = jax.jit(jax.vmap(jax.value_and_grad(lambda t: OF_A_MATRIX[name](G + t * direction).sum())))
    steps = np.array([-step, 0, step])
    values, slopes = jax.device_get(batched(steps))
    assert slopes[1] != 0
    assert slopes[1] == pytest.approx((values[2] - values[0]) / (2 * step), rel=1e-5)
    assert_batched_on_a_gpu(jax.grad(lambda t: OF_A_MATRIX[name](G + t * direction).sum()), steps)


def test_single_precision_and_unknown_selection_are_refused():
    with pytest.raises(InputError, match="float64"):
        k.mean_path(G.astype(np.float32), P, FLOURS, 10)
    with pytest.raises(InputError, match="hard"):
        path_of(G, P, FLOURS, 10, selection="firm")
